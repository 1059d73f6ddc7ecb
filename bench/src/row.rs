//! The object that every work writes, and the mark by which a delivery is known without parsing it.

use std::fmt::{self, Display};

/// With the fields that Nexxus adds, this makes an object about 330 bytes.
const TEXT: &str = "The quick brown fox jumps over the lazy dog, and the dog sleeps on it.";
const MARK_SIGN: u8 = b'#';
const MARK_DIGITS: usize = 9;
/// Ranks are the even numbers below twice this.
pub const RANKS: u64 = 100_000;

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub room: &'a str,
    /// Whether everyone may read it, or only its author.
    pub open: bool,
    pub mark: u64,
}

/// The number of a write as it stands in a JSON string. Its sign is found nowhere else on the wire.
pub struct Mark(pub u64);

impl<'a> Row<'a> {
    pub fn new(room: &'a str, mark: u64) -> Self {
        Self { room, open: true, mark }
    }

    pub fn many(room: &'a str, marks: impl IntoIterator<Item = u64>) -> Vec<Self> {
        marks.into_iter().map(|mark| Self::new(room, mark)).collect()
    }

    /// The fields that a client writes, with no braces around them.
    pub fn fields(self) -> impl Display {
        let (Self { room, open, .. }, mark, rank) = (self, Mark(self.mark), self.mark % RANKS * 2);
        fmt::from_fn(move |out| {
            write!(out, r#""room":"{room}","open":{open},"rank":{rank},"mark":"{mark}","text":"{TEXT}""#)
        })
    }

    /// The object as Nexxus would deliver it, for systems that add no fields of their own.
    pub fn whole(self) -> impl Display {
        const ADDED: &str = concat!(
            r#""type":"row","appId":"bench","userId":"01kcx7e5m2v9q4t8w3z6b0n1rh","version":1,"#,
            r#""createdAt":"2030-01-01T00:00:00.000Z","updatedAt":"2030-01-01T00:00:00.000Z""#
        );
        fmt::from_fn(move |out| write!(out, r#"{{"id":"{:026}",{ADDED},{}}}"#, self.mark, self.fields()))
    }
}

impl Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{:02$}", char::from(MARK_SIGN), self.0, MARK_DIGITS)
    }
}

/// The marks in a message, in order.
pub fn marks_in(message: &[u8]) -> impl Iterator<Item = u64> {
    memchr::memchr_iter(MARK_SIGN, message).filter_map(|at| {
        let mut digits = message.get(at + 1..at + 1 + MARK_DIGITS)?.iter();
        digits.try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0')))
    })
}

/// `items`, each spelt by `spell`, with commas between them.
pub fn listed<T: Copy>(items: &[T], spell: impl Fn(&mut fmt::Formatter, T) -> fmt::Result) -> impl Display {
    fmt::from_fn(move |out| {
        items.iter().enumerate().try_for_each(|(index, item)| {
            out.write_str(if index == 0 { "" } else { "," })?;
            spell(out, *item)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_is_json_of_about_330_bytes_with_one_mark() {
        let object = Row::new("main", 1234).whole().to_string();
        assert_eq!(serde_json::from_str::<serde_json::Value>(&object).unwrap()["rank"], 2468);
        assert!((325..=335).contains(&object.len()), "{} bytes", object.len());
        assert_eq!(marks_in(object.as_bytes()).collect::<Vec<_>>(), [1234]);
    }
}
