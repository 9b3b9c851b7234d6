// A query makes a dozen small allocations, which cost more with the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    arelay::main(arelay::builtin::registry())
}
