fn main() -> std::process::ExitCode {
    parkd::cli::run()
}
