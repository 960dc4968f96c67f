//! The `flagcast` command.

fn main() -> std::process::ExitCode {
    flagcast::run()
}
