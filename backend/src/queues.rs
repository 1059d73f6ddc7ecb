//! The names of the pipeline's work queues.

use crate::Role;

/// The queue that feeds `role` on `partition`, such as `writer.3`.
pub fn of(role: Role, partition: u32) -> String {
    format!("{}.{partition}", role.name())
}
