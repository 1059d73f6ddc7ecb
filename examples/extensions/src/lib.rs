//! Examples of each part of Nexxus that can be replaced. They need no crate but `nexxus`.

mod assignments;
mod lines;
mod memory_database;
mod settings_folder;
mod throttle;
mod titles;

pub use assignments::Assignments;
pub use lines::Lines;
pub use memory_database::MemoryDatabase;
pub use settings_folder::SettingsFolder;
pub use throttle::Throttle;
pub use titles::Titles;
