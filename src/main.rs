fn main() -> std::process::ExitCode {
    gms::main()
}
