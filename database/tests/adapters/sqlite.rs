use nexxus_core::Filter;
use nexxus_database::{Error, Swapped, open_sqlite};
use tempfile::TempDir;

use crate::support::{creating, notes, title};

nexxus_database::conformance!(suite, async {
    let folder = TempDir::new().unwrap();
    (open_sqlite(&folder.path().join("database")).await.unwrap(), folder)
});

#[tokio::test]
async fn a_done_swap_is_in_the_files_without_a_clean_stop() {
    let (folder, copy, notes) = (TempDir::new().unwrap(), TempDir::new().unwrap(), notes());
    let database = open_sqlite(&folder.path().join("database")).await.unwrap();
    database.prepare(&notes).await.unwrap();
    let swap = creating(&notes, "a", "kept");
    let outcomes = database.swap(vec![swap.clone()]).await.unwrap();
    for name in ["database", "database-wal"] {
        std::fs::copy(folder.path().join(name), copy.path().join(name)).unwrap();
    }

    let reopened = open_sqlite(&copy.path().join("database")).await.unwrap();
    let stored = reopened.load(&[swap.key]).await.unwrap().remove(0).unwrap();
    assert_eq!((Some(stored.record), vec![Swapped::Done(stored.revision)]), (swap.record, outcomes));
    assert!(matches!(
        reopened.swap(vec![creating(&notes, "b", "kept")]).await.unwrap()[..],
        [Swapped::Done(_)]
    ));
    assert_eq!(reopened.count(&notes, &Filter::equal(title(), "kept")).await.unwrap(), 2);
}

#[tokio::test]
async fn a_file_of_another_kind_or_format_is_named_and_left_alone() {
    let folder = TempDir::new().unwrap();
    let made = |name: &str, sql: &str| {
        let file = folder.path().join(name);
        rusqlite::Connection::open(&file).unwrap().execute_batch(sql).unwrap();
        file
    };
    let text = folder.path().join("text");
    std::fs::write(&text, "Dear diary,\n".repeat(100)).unwrap();
    let cases = [
        (text, "not a database"),
        (made("foreign", "CREATE TABLE t (x)"), "not a Nexxus database"),
        (made("newer", "PRAGMA application_id = 0x4e584442; PRAGMA user_version = 2"), "has format 2"),
    ];
    for (file, cause) in cases {
        let before = std::fs::read(&file).unwrap();
        let Err(Error::Invalid(message)) = open_sqlite(&file).await else { panic!("{file:?} was opened") };
        assert!(message.contains(cause) && message.contains(file.to_str().unwrap()), "{message}");
        assert_eq!(std::fs::read(&file).unwrap(), before);
    }
}
