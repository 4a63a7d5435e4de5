fn main() -> std::process::ExitCode {
    portway::cli::main()
}
