//! `init`.

use super::audit::SCHEMA;
use super::place::{Place, status};

#[track_caller]
fn initialised(schema: &str) -> (Place, String) {
    let place = Place::new(schema);
    let (code, said, errors) = place.run(&["init"]);
    assert_eq!(code, Some(0), "{errors}");
    let (code, _, errors) = place.run(&["check"]);
    assert_eq!(code, Some(0), "{errors}{}", place.config());
    (place, said)
}

#[test]
fn it_writes_what_runs_and_overwrites_nothing() {
    let (place, said) =
        initialised(&SCHEMA.replace("owner_id int);", "owner_id int); CREATE TABLE sites (id int PRIMARY KEY);"));
    let config = place.config();
    assert!(
        said.contains("--tenant-table organizations") && said.contains("Runner-up: --tenant-table posts"),
        "{said}"
    );
    for line in [
        "root = \"organizations\"",
        "unlisted = \"refuse\"",
        "skip = [\"countries\", \"sites\"]",
        "[admin]\nlisten",
        "#   users:",
    ] {
        assert!(config.contains(line) && !config.contains("hunter2"), "{line}\n{config}");
    }
    assert_eq!(place.audit(&config).1, ["count_posts()", "users"]);
    let (code, _, errors) = place.run(&["init"]);
    assert!(code == Some(1) && errors.contains("exists already") && place.config() == config);
}

#[test]
fn the_root_beats_a_commoner_column() {
    let child = |name: &str, parent: &str| {
        format!("CREATE TABLE {name} (id int PRIMARY KEY, {parent}_id int NOT NULL REFERENCES {parent}s);")
    };
    let children = [
        ("teams", "organizer"),
        ("events", "organizer"),
        ("orders", "event"),
        ("invites", "team"),
        ("tokens", "team"),
        ("seats", "team"),
    ];
    let (place, _) = initialised(&format!(
        "CREATE TABLE organizers (id int PRIMARY KEY); {}",
        children.map(|(name, parent)| child(name, parent)).concat()
    ));
    let (code, _, report) = place.audit(&place.config());
    assert_eq!((code, status(&report, "orders").as_str()), (Some(0), "covered event_id -> events"));
}

#[test]
fn a_tenant_that_is_only_a_column_of_the_keys() {
    for column in ["workspace", "realm_of_x", "\"TenantId\""] {
        let table = |name: &str| format!("CREATE TABLE {name} ({column} text, id int, PRIMARY KEY ({column}, id));");
        let (place, _) = initialised(&["a", "b", "c"].map(table).concat());
        let (code, _, report) = place.audit(&place.config());
        assert_eq!((code, status(&report, "c")), (Some(0), format!("covered {}", column.trim_matches('"'))));
    }
}

#[test]
fn it_asks_where_it_is_not_sure() {
    let tree = |root: &str| {
        format!(
            "CREATE TABLE {root} (id int PRIMARY KEY); CREATE TABLE {root}_a (up int NOT NULL REFERENCES {root}); CREATE TABLE {root}_b (up int NOT NULL REFERENCES {root});"
        )
    };
    let place = Place::new(&(tree("farms") + &tree("fleets")));
    let (code, _, errors) = place.run(&["init"]);
    assert!(code == Some(1) && errors.contains("not sure") && errors.contains("--tenant-table fleets"), "{errors}");
    assert!(place.run(&["init", "--tenant-table", "frams"]).2.contains("no table frams"));
    assert_eq!(place.run(&["init", "--tenant-table", "fleets"]).0, Some(0));
    assert!(place.config().contains("root = \"fleets\""));
}

#[test]
fn a_key_that_can_be_null_is_left_to_the_user() {
    let (place, said) = initialised(
        "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE posts (id int PRIMARY KEY, tenant_id int NOT NULL);
        CREATE TABLE logins (user_id int NOT NULL REFERENCES users, last_post_id int REFERENCES posts)",
    );
    assert!(said.contains("not sure of logins"), "{said}");
    let (_, undecided, report) = place.audit(&place.config());
    assert_eq!(undecided, ["logins"]);
    assert_eq!(["users", "logins"].map(|name| status(&report, name)), ["open skip", "refused unlisted"]);
}

#[test]
fn soft_delete_is_only_offered_and_works_when_taken() {
    for (mark, key) in
        [("is_deleted bool DEFAULT false", ""), ("deleted_at bigint", ", deleted_at"), ("deleted int", ", deleted")]
    {
        let mark = if key.is_empty() { mark.to_owned() } else { format!("{mark} NOT NULL DEFAULT 0") };
        let (place, _) = initialised(&format!("CREATE TABLE notes (id int, {mark}, PRIMARY KEY (id{key}))"));
        let config = place.config();
        assert!(config.contains("chain = []"), "{config}");
        let offered: String = config
            .lines()
            .skip_while(|line| *line != "# [middleware.soft_delete]")
            .map_while(|line| line.strip_prefix("# "))
            .map(|line| format!("{line}\n"))
            .collect();
        let proxy = place.database.proxy(&format!("chain = ['soft_delete']\n{offered}"));
        let rounds = if key.is_empty() { 1 } else { 3 };
        for _ in 0..rounds {
            proxy.connect().ok("INSERT INTO notes VALUES (1); DELETE FROM notes");
        }
        assert_eq!(place.database.run("TABLE notes").rows().len(), rounds);
    }
}

#[test]
fn other_spellings_and_nothing() {
    assert!(initialised("").1.contains("--tenant-table"));
    let (place, _) = initialised(
        "CREATE TABLE a (\"TenantId\" uuid, deleted json); CREATE TABLE b (tenant_id text, deleted_at date NOT NULL)",
    );
    assert_eq!(place.audit(&place.config()).0, Some(0));
    assert_eq!(place.proxy().tenant("x").code("TABLE b"), "");
}
