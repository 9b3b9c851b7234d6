fn main() -> std::process::ExitCode {
    arelay::main(arelay::builtin::registry())
}
