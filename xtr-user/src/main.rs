fn main() -> std::process::ExitCode {
    xtr::cli::main()
}
