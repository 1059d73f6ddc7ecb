//! A worker before the writer, which validates and enriches.

use nexxus::core::{Action, Code, Fields, Op, Write};
use nexxus::worker::{Verdict, WriteWorker};
use nexxus::{BoxError, async_trait};

/// Refuses a `title` without a word, and keeps `slug` in step with it.
pub struct Titles;

#[async_trait]
impl WriteWorker for Titles {
    async fn check(&self, write: &Write) -> Result<Verdict, BoxError> {
        let refuse = |message| Ok(Verdict::Reject(Code::InvalidObject.error(message).at("title")));
        let mut title = None;
        match &write.action {
            Action::Create(draft) | Action::Put(draft) => title = draft.fields.get("title"),
            Action::Patch(patches) => {
                for patch in patches {
                    match patch.path.iter().rposition(|path| path == "title") {
                        Some(at) if patch.op == Op::Replace => title = patch.value.get(at),
                        // A worker sees the write and not the object, so it cannot tell what this would make.
                        Some(_) => return refuse("a title can only be replaced"),
                        None => {}
                    }
                }
            }
            _ => {}
        }
        let Some(title) = title.and_then(|title| title.as_str()) else { return Ok(Verdict::Accept) };
        let words: Vec<_> =
            title.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
        if words.is_empty() {
            return refuse("a title needs a word");
        }
        Ok(Verdict::Enrich(Fields::from_iter([("slug".to_owned(), words.join("-").to_lowercase().into())])))
    }
}
