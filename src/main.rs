// It saves some 4% of an extended query's CPU, against the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    arelay::main(arelay::builtin::registry())
}
