//! Where settings come from, and what is said of wrong ones.

use std::collections::BTreeSet;

use nexxus_tests::{binary, json, repository};

use crate::support::{Site, TASKS, assert_has, push_a_task, read, run};

const SECRET: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let site = Site::new().await;
    site.write("a.toml", "\u{feff}data = \"from-toml\"\r\n");
    site.write("a.json", r#"{"data": "from-json", "log-level": null}"#);
    let cases = [
        (&["--config", "a.toml", "--data", "from-flag"][..], "from-variable", "from-flag"),
        (&["--config", "a.toml"], "from-variable", "from-variable"),
        (&["--config", "a.toml"], "", "from-toml"),
        (&["--config", "a.json"], "", "from-json"),
        (&[], "", "./nexxus-data"),
    ];
    for (flags, variable, winner) in cases {
        let (server, _) = site.serve(flags, &[("NEXXUS_DATA", variable)]).await;
        assert_eq!(server.prints("  data ").await.trim(), winner);
        assert!(site.path(winner).join("admin-key").exists());
    }
}

#[tokio::test]
async fn a_wrong_file_is_refused_by_its_key_before_anything_is_stored() {
    let cases = [
        ("prot = 1", "`prot` in a.conf is not a setting; did you mean `port`?"),
        ("max_body_bytes = 1", "did you mean `max-body-bytes`?"),
        (r#"{"colour": "red"}"#, "`colour` in a.conf is not a setting"),
        ("[host]\nname = 1", "`host` in a.conf must be text"),
        ("host = ['a', 'b']", "`host` in a.conf takes one value"),
        ("max-json-depth = 101", "`max-json-depth` in a.conf must be a whole number from 1 to 100"),
        ("config = 'b.conf'", "cannot name another"),
        ("admin-key = 'two words'", "`admin-key` in a.conf goes in an HTTP header"),
        ("admin-key = 'a'\nadmin-key-file = 'b'", "not both"),
        ("jwt-secret-file = 'nowhere'", "could not read `jwt-secret-file` in a.conf, nowhere"),
        ("app = 'nowhere.json'", "could not read the app definition nowhere.json"),
    ];
    let site = Site::new().await;
    for (content, message) in cases {
        site.write("a.conf", content);
        assert_has(&site.refusal(&["--config", "a.conf"], &[]).await, message);
        assert!(!site.path("nexxus-data").exists());
    }
}

#[tokio::test]
async fn a_wrong_value_is_refused_under_the_name_that_gave_it() {
    let cases = [
        ("metrics-port", "65536"),
        ("partitions", "0"),
        ("namespace", "A*"),
        ("log-level", "loud"),
        ("log-format", "xml"),
        ("trusted-proxy", "127.0.0.0/33"),
        ("public-url", "ftp://localhost"),
        ("max-object-bytes", "-1"),
    ];
    let site = Site::new().await;
    for (key, value) in cases {
        let (flag, variable) =
            (format!("--{key}"), format!("NEXXUS_{}", key.to_uppercase().replace('-', "_")));
        assert_has(&site.refusal(&[&flag, value], &[]).await, &format!("{flag} must be"));
        assert_has(&site.refusal(&[], &[(&variable, value)]).await, &format!("{variable} must be"));
    }
}

#[tokio::test]
async fn a_misspelt_variable_is_pointed_out_and_those_of_the_client_are_not() {
    let site = Site::new().await;
    let names = ["NEXXUS_DATABSE_URL", "NEXXUS_APP_ID", "NEXXUS_URL", "NEXXUS_SOCKET_URL"];
    let log = site.serve(&[], &names.map(|name| (name, SECRET))).await.0.log();
    assert_has(&log, "NEXXUS_DATABSE_URL is not a setting; did you mean NEXXUS_DATABASE_URL?");
    assert!(log.matches("is not a setting").count() == 1 && !log.contains(SECRET), "{log}");
}

#[tokio::test]
async fn secrets_come_from_files_and_are_neither_logged_nor_copied() {
    let site = Site::new().await;
    site.write("secret", &format!("{SECRET}\n"));
    let variables = [("NEXXUS_ADMIN_KEY_FILE", "secret"), ("NEXXUS_JWT_SECRET", SECRET)];
    let (server, url) = site.serve(&["--log-level", "trace", "--app", TASKS], &variables).await;
    let admin = site.stranger(&url).with_token(SECRET);
    push_a_task(&admin).await;
    admin.request("GET", "/admin/app").await.ok();
    admin.with_token("another").request("GET", "/admin/app").await.expect(401);
    server.terminate().await;
    assert!(!server.log().contains(SECRET), "{}", server.log());
    assert!(!site.path("nexxus-data/admin-key").exists() && !site.path("nexxus-data/jwt-secret").exists());
}

#[tokio::test]
async fn neither_help_nor_a_syntax_error_quotes_a_secret() {
    let site = Site::new().await;
    site.write("a.toml", &format!("port = 0\njwt-secret = \"{SECRET}\n"));
    let error = site.refusal(&["--config", "a.toml"], &[]).await;
    assert_has(&error, "at line 2");
    let mut help = site.command(binary("nexxus"), &["serve", "--help"]);
    help.env("NEXXUS_ADMIN_KEY", SECRET).env("NEXXUS_DATABASE_URL", SECRET);
    assert!(!(error + &run(help).await.ok()).contains(SECRET));
    assert_has(&site.refusal(&["--admin-key", "a"], &[]).await, "unexpected argument '--admin-key'");
}

#[tokio::test]
async fn a_service_that_is_away_or_misspelt_is_named_without_its_password() {
    // Bound but not listening: it refuses connections, and nothing else can take the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let cases = [
        ("--database-url", "http", "database"),
        ("--database-url", "postgres", "database"),
        ("--queue-url", "amqp", "queue"),
        ("--queue-url", "redis", "queue"),
        ("--redis-url", "redis", "subscription store"),
    ];
    let site = Site::new().await;
    for (flag, scheme, service) in cases {
        let url = format!("{scheme}://user:{SECRET}@{address}");
        for given in [url.clone(), format!("{url}x"), format!("x{url}"), format!("user:{SECRET}@{address}")] {
            let error = site.refusal(&[flag, &given], &[]).await;
            assert_has(&error, &format!("could not open the {service}"));
            assert!(!error.contains(SECRET) && (given != url || error.contains(&address)), "{error}");
        }
    }
}

#[tokio::test]
async fn a_limit_takes_effect_and_its_refusal_names_it() {
    let site = Site::new().await;
    let (_server, admin) = site.serve_tasks(&["--max-object-bytes", "400"]).await;
    admin.create("task", json!({"title": "short"})).await;
    let refusal = admin.request("POST", "/model/task").json(json!({"title": "long".repeat(100)})).await;
    assert_eq!(refusal.expect(413)["error"]["limit"], "max-object-bytes");
}

#[tokio::test]
async fn the_manual_lists_every_setting_with_its_default() {
    let manual = read(repository().join("docs/settings.md"));
    let rows: Vec<Vec<&str>> = manual
        .lines()
        .filter(|line| line.starts_with("| `") && !line.starts_with("| `nexxus"))
        .map(|line| line.split('|').skip(1).map(|cell| cell.trim_matches([' ', '`'])).collect())
        .collect();
    let help = run(Site::new().await.command(binary("nexxus"), &["serve", "--help"])).await.ok();
    let mut settings = BTreeSet::from(["admin-key", "jwt-secret", "jwt-previous-secrets"]);
    for entry in help.split("\n      --").skip(1) {
        let key = entry.split_whitespace().next().unwrap();
        settings.insert(key);
        let default = entry.split_once("[default: ").and_then(|(_, rest)| rest.split(']').next());
        if let (Some(default), Some(row)) = (default, rows.iter().find(|row| row[0] == key))
            && key != "port"
            && !default.contains(' ')
        {
            assert_eq!(row[1].replace(',', ""), default, "the default of {key}");
        }
    }
    assert_eq!(rows.iter().map(|row| row[0]).collect::<BTreeSet<_>>(), settings);
}
