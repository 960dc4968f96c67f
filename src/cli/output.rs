//! What the commands print, and how they fail.

use std::io::{self, Write};

/// Why a command failed. The text says what to do next.
pub enum Failure {
    /// Nothing was tried.
    Usage(String),
    Fault(String),
}

/// Prints a line, and returns whether anyone still reads. `println!` would panic in a closed pipe.
pub fn say(line: impl std::fmt::Display) -> bool {
    writeln!(io::stdout(), "{line}").is_ok()
}

/// A server's words, safe to show on a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|character| if character.is_control() { ' ' } else { character }).collect()
}
