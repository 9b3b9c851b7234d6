use std::process::Command;

use super::{Daemon, free_port, output, repository};

/// PgBouncer in transaction mode. It resets a server connection after each transaction, so that nothing
/// works only because a client happened to get the same one again.
pub struct Pooler {
    pub url: String,
    _daemon: Daemon,
}

fn system_program() -> Command {
    let mut find = Command::new("sh");
    find.args(["-c", "PATH=$PATH:/usr/sbin command -v pgbouncer"]);
    find
}

impl Pooler {
    pub fn start(server_port: u16, connections: usize) -> Self {
        let (folder, port) = (Daemon::folder(), free_port());
        // Only the suite that runs wholly behind it names its statements, which needs a recent PgBouncer.
        let (mut find, prepared) = match cfg!(behind_pgbouncer) {
            true => (Command::new(repository("scripts/pgbouncer")), "max_prepared_statements = 200"),
            false => (system_program(), ""),
        };
        let config = format!(
            "[databases]
            * = host=127.0.0.1 port={server_port}
            [pgbouncer]
            listen_addr = 127.0.0.1
            listen_port = {port}
            unix_socket_dir =
            auth_type = trust
            auth_file = users
            ignore_startup_parameters = extra_float_digits
            pool_mode = transaction
            default_pool_size = {connections}
            {prepared}
            server_round_robin = 1
            server_reset_query_always = 1
            "
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), config).unwrap();
        std::fs::write(folder.path().join("users"), "\"postgres\" \"\"\n\"app\" \"\"\n").unwrap();
        // An unprivileged user may not be able to reach it where it is.
        let program = folder.path().join("pgbouncer");
        output(Command::new("cp").arg(output(&mut find).trim()).arg(&program));
        let daemon = Daemon::start(folder, program, &["pgbouncer.ini".to_owned()], port);
        Self { url: format!("postgres://127.0.0.1:{port}"), _daemon: daemon }
    }
}
