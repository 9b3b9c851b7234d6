use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use tempfile::TempDir;

/// A port below those that the kernel hands out, so that no connection takes it before its server does.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let candidate = || 12_000 + (std::process::id() % 100) as u16 * 200 + NEXT.fetch_add(1, Ordering::Relaxed) % 200;
    std::iter::repeat_with(candidate).find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// Runs a command that must succeed, and gives its standard output.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; try `make test`"));
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{out}{err}");
    out
}

/// Servers refuse to run as root.
pub fn unprivileged(command: &mut Command) -> &mut Command {
    let is_root = tempfile::tempfile().unwrap().metadata().unwrap().uid() == 0;
    if is_root { command.uid(65534).gid(65534).current_dir("/") } else { command }
}

/// A server that ends when this is dropped, and also when the tests are killed.
pub struct Daemon {
    watcher: Child,
    folder: std::path::PathBuf,
}

impl Daemon {
    /// A folder that an unprivileged server can write to.
    pub fn folder() -> TempDir {
        let folder = tempfile::Builder::new().prefix("arelay-test-").tempdir().unwrap();
        std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o777)).unwrap();
        folder
    }

    /// The folder is removed with it.
    pub fn start(folder: TempDir, program: impl AsRef<std::ffi::OsStr>, arguments: &[String], port: u16) -> Self {
        const WATCH: &str = r#"cd "$0" || exit; [ ! -e environment ] || . ./environment
            "$@" >log 2>&1 </dev/null & echo $! >pid; read -r _
            kill -CONT $! 2>/dev/null; kill "-${STOP:-KILL}" $! 2>/dev/null; wait; cd /; rm -rf "$0""#;
        let (folder, mut command) = (folder.keep(), Command::new("sh"));
        let stop = if program.as_ref().to_string_lossy().ends_with("postgres") { "QUIT" } else { "KILL" };
        command.args(["-c", WATCH]).arg(&folder).arg(&program).args(arguments).env("STOP", stop);
        let watcher = unprivileged(&mut command)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let daemon = Self { watcher, folder };
        super::eventually(&format!("{:?} to listen", program.as_ref()), || {
            assert!(!daemon.log().contains("not found"), "{}; try `make test`", daemon.log());
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        daemon
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.join("log")).unwrap_or_default()
    }

    pub fn signal(&self, name: &str) {
        signal(std::fs::read_to_string(self.folder.join("pid")).unwrap().trim(), name);
    }
}

pub fn signal(pid: &str, name: &str) {
    output(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")]));
}

impl Drop for Daemon {
    fn drop(&mut self) {
        drop(self.watcher.stdin.take());
        let _ = self.watcher.wait();
    }
}
