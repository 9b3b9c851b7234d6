//! A database, and a folder in which commands are run against it.

use std::process::Output;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Database, Proxy, arelay};

pub struct Place {
    pub database: Database,
    pub folder: TempDir,
}

impl Place {
    pub fn new(schema: &str) -> Self {
        Self { database: Database::new(schema), folder: tempfile::tempdir().unwrap() }
    }

    pub fn run(&self, arguments: &[&str]) -> (Option<i32>, String, String) {
        let url = format!("postgres://postgres:hunter2@127.0.0.1:{}/{}", self.database.port, self.database.name);
        let Output { status, stdout, stderr } =
            arelay().args(arguments).args(["--upstream", &url]).current_dir(&self.folder).output().unwrap();
        (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
    }

    pub fn config(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("arelay.toml")).unwrap()
    }

    pub fn write(&self, config: &str) {
        std::fs::write(self.folder.path().join("arelay.toml"), config).unwrap();
    }

    /// The exit code, the subjects of the findings that fail it, and the report.
    pub fn audit(&self, config: &str) -> (Option<i32>, Vec<String>, Value) {
        self.audit_with(config, &[])
    }

    pub fn audit_with(&self, config: &str, flags: &[&str]) -> (Option<i32>, Vec<String>, Value) {
        self.write(config);
        let (code, text, errors) = self.run(&[&["audit", "--format", "json"], flags].concat());
        let report: Value = serde_json::from_str(&text).expect(&errors);
        let leaks = findings(&report).filter(|finding| finding["leaks"] == true);
        (code, leaks.map(|finding| finding["subject"].as_str().unwrap().to_owned()).collect(), report)
    }

    /// With the file that is there, on ports of its own.
    pub fn proxy(&self) -> Proxy {
        self.database.proxy(&self.config().replace("0.0.0.0:9187", "127.0.0.1:0"))
    }
}

pub fn findings(report: &Value) -> impl Iterator<Item = &Value> {
    report["findings"].as_array().unwrap().iter()
}

pub fn status(report: &Value, relation: &str) -> String {
    let row = report["relations"].as_array().unwrap().iter().find(|row| row["name"] == relation).unwrap();
    let cell = &row["policies"]["tenant"];
    format!("{} {}", cell["status"].as_str().unwrap(), cell["how"].as_str().unwrap())
}

/// The SQL that ends a finding's advice.
pub fn advised(finding: &Value) -> Option<&str> {
    let fix = finding["fix"].as_str().unwrap();
    ["CREATE ", "ALTER ", "SELECT "].iter().filter_map(|verb| fix.find(verb)).min().map(|start| &fix[start..])
}
