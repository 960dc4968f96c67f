//! Small parts that know nothing of flags. Any module may use them, and they use no other module.

pub mod backoff;
pub mod blocking;
pub mod crypto;
pub mod files;
pub mod gzip;
pub mod mailbox;
pub mod memory;
pub mod pieces;
pub mod placeholder;
pub mod rate_limit;
pub mod reloading;
pub mod stop;
pub mod tasks;
pub mod text;
pub mod tls;
pub mod token;
