//! `deploy/` and the compose file, as far as they run without Docker.

mod cluster;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
    process::{Command, Stdio},
};

use serde_json::{Value, json};

use super::{ROOT, output};
use crate::{cli::run, registry::Skopeo, support::*};

fn text(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

async fn yaml(text: &str) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let mut convert = Command::new(format!("{ROOT}/node_modules/.bin/yaml"));
    serde_json::from_str(
        &output(convert.args(["--json", "--single"]).stdin(file.reopen().unwrap())).await,
    )
    .unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[tokio::test]
async fn every_alert_has_a_passing_test_and_a_runbook_entry() {
    output(Command::new("promtool").args([
        "test",
        "rules",
        &format!("{ROOT}/deploy/prometheus/alerts.test.yml"),
    ]))
    .await;
    let tests = text("deploy/prometheus/alerts.test.yml");
    let runbook = text("docs/runbook.md");
    let alerts = yaml(&text("deploy/prometheus/alerts.yml")).await;
    let rules = &alerts["groups"][0]["rules"];

    for rule in items(rules) {
        let name = rule["alert"].as_str().unwrap();
        assert!(
            tests.contains(&format!("alertname=\"{name}\""))
                && runbook.contains(&format!("\n## {name}\n")),
            "{name}"
        );
        assert_eq!(
            rule["annotations"]["runbook"],
            format!("docs/runbook.md#{}", name.to_lowercase())
        );
    }
    assert_eq!(runbook.matches("\n## ").count(), items(rules).count());
}

/// The services, as Compose reads them from a copy in `folder` after `make-env`.
async fn compose(folder: &Path, arguments: &[&str], net: &Testnet) -> Value {
    fs::create_dir(folder.join("deploy")).unwrap();
    for name in ["docker-compose.yml", "deploy/make-env"] {
        fs::copy(format!("{ROOT}/{name}"), folder.join(name)).unwrap();
    }
    let config = || {
        let mut config = Command::new("docker-compose");
        config.current_dir(folder).arg("config");
        config
    };

    let (code, _, error) = run(&mut config()).await;
    assert!(code != 0 && error.contains("run deploy/make-env"), "{error}");
    let make_env = async || {
        run(Command::new("bash").arg(folder.join("deploy/make-env")).args(arguments)).await.0
    };
    assert_eq!((make_env().await, make_env().await), (0, 2));

    let ours = [
        ("S3_BUCKET", "testnet".into()),
        ("S3_ACCESS_KEY", net.s3("accessKeyId")),
        ("S3_SECRET_KEY", net.s3("secretAccessKey")),
        ("S3_PUBLIC_URL", net.s3("endpoint")),
    ];
    let services = yaml(&output(config().envs(ours)).await).await["services"].take();

    for (name, service) in services.as_object().unwrap() {
        assert!(
            items(&service["ports"]).all(|port| port.to_string().contains("127.0.0.1")),
            "{name}"
        );
        let tag = service["image"].as_str().map(|image| image.split_once(':').unwrap().1);
        assert!(tag.is_none_or(|tag| tag.contains('.')), "{name} is not pinned");
    }
    services
}

/// A muster container's environment, with each value passed through `here`.
fn variables(service: &Value, here: impl Fn(&str) -> String) -> BTreeMap<String, String> {
    let image = text("deploy/Dockerfile");
    let given = service["environment"].as_object().unwrap();
    let built_in =
        image.lines().filter_map(|line| line.strip_prefix("ENV ")).flat_map(str::split_whitespace);
    built_in
        .map(|pair| pair.split_once('=').unwrap())
        .chain(given.iter().map(|(name, value)| (name.as_str(), value.as_str().unwrap())))
        .map(|(name, value)| (name.into(), here(value)))
        .collect()
}

/// The metrics that a query names.
fn metrics_in(query: &str) -> impl Iterator<Item = &str> {
    query
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("muster_"))
}

/// The compose file's lone server, run on this machine.
struct Composed {
    net: Testnet,
    owner: Account,
    hold: String,
    alice: Account,
    muster: Muster,
    variables: BTreeMap<String, String>,
    /// The registry's service, as Compose reads it.
    registry: Value,
    folder: tempfile::TempDir,
}

impl Composed {
    /// Starts the server, and writes Prometheus's configuration beside it.
    async fn start() -> Self {
        let net = Testnet::start(&["--s3"]).await;
        let folder = tempfile::tempdir().unwrap();
        let (owner, hold) = net.owner("skipper.test").await;
        let alice = net.account("alice.test").await;
        let [api, public] = [(); 2].map(|()| free_port());
        let path = folder.path();
        let hold_url = format!("http://localhost:{public}");
        let services = compose(path, &[&owner.did, &hold_url], &net).await;

        // Each of the containers' addresses and paths has a stand-in on this machine.
        let places = [
            ("0.0.0.0:7410", format!("127.0.0.1:{api}")),
            ("muster:7410", format!("127.0.0.1:{api}")),
            ("0.0.0.0:7411", format!("127.0.0.1:{public}")),
            ("http://s3:8333", net.s3("endpoint")),
            ("/run/secrets", format!("{}/deploy/secrets", path.display())),
            ("/var/lib/muster", format!("{}/data", path.display())),
            ("alerts.yml", format!("{ROOT}/deploy/prometheus/alerts.yml")),
            ("15s", "1s".into()),
        ];

        let here = |text: &str| {
            places.iter().fold(text.to_owned(), |text, (there, here)| text.replace(there, here))
        };
        let variables = variables(&services["muster"], here);
        fs::write(path.join("prometheus.yml"), here(&text("deploy/prometheus/prometheus.yml")))
            .unwrap();

        let mut serve = contained(path, &variables, &services["muster"]["command"]);
        let muster = Muster::spawn(serve.args(net.flags())).await;
        muster.ready().await;
        let registry = services["registry"].clone();
        Self { net, owner, hold, alice, muster, variables, registry, folder }
    }

    /// The output of a command in the server's container.
    async fn exec(&self, words: Value) -> String {
        output(&mut contained(self.folder.path(), &self.variables, &words)).await
    }

    /// The token in the file that Prometheus's configuration names.
    async fn prometheus_token(&self) -> String {
        let config = fs::read_to_string(self.folder.path().join("prometheus.yml")).unwrap();
        let file = &yaml(&config).await["scrape_configs"][0]["authorization"]["credentials_file"];
        fs::read_to_string(file.as_str().unwrap()).unwrap().trim().into()
    }

    async fn scrape(&self) -> String {
        let token = self.prometheus_token().await;
        self.muster.get("/metrics").bearer_auth(token).send().await.unwrap().text().await.unwrap()
    }
}

/// A muster command, as a container with these variables would run it.
fn contained(folder: &Path, variables: &BTreeMap<String, String>, words: &Value) -> Command {
    let mut command = command();
    command.current_dir(folder).envs(variables);
    command.args(items(words).map(|word| word.as_str().unwrap()));
    command
}

/// The names and labels of muster's series in a scrape.
fn series(scrape: &str) -> BTreeSet<&str> {
    let samples = scrape.lines().filter(|line| line.starts_with("muster_"));
    samples.map(|line| line.rsplit_once(' ').unwrap().0).collect()
}

/// A running Prometheus.
struct Prometheus {
    port: u16,
    _process: tokio::process::Child,
}

impl Prometheus {
    /// Checks the `prometheus.yml` in `folder`, and starts with it.
    async fn start(folder: &Path) -> Self {
        output(
            Command::new("promtool").args(["check", "config"]).arg(folder.join("prometheus.yml")),
        )
        .await;

        let port = free_port();
        let mut server = tokio::process::Command::new("prometheus");
        server
            .current_dir(folder)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]);
        server.arg(format!("--web.listen-address=127.0.0.1:{port}")).stderr(Stdio::null());
        Self { port, _process: server.kill_on_drop(true).spawn().unwrap() }
    }

    async fn ask(&self, method: &str, query: &str) -> Result<Value, String> {
        let url = format!("http://127.0.0.1:{}/api/v1/{method}", self.port);
        let request = client().get(url).query(&[("query", query)]);
        let answer = request.send().await.map_err(|error| error.to_string())?.json::<Value>().await;
        answer.map(|mut answer| answer["data"].take()).map_err(|error| error.to_string())
    }
}

#[tokio::test]
async fn the_composed_muster_takes_a_push_and_prometheus_answers_every_query() {
    let composed = Composed::start().await;
    the_images_health_check_passes(&composed).await;
    let at_start = composed.scrape().await;

    let prometheus = Prometheus::start(composed.folder.path()).await;
    pushes_and_checks_move_the_metrics(&composed, &prometheus).await;
    the_registry_takes_a_push_from_the_owner_alone(&composed).await;
    every_panel_of_the_dashboard_has_a_value(&prometheus).await;
    every_alert_names_metrics_that_exist(&prometheus).await;
    prometheus_has_the_standard_process_metrics(&prometheus).await;
    the_token_of_prometheus_gets_no_key(&composed).await;

    let busy = composed.scrape().await;
    assert_eq!(series(&busy), series(&at_start));
    assert!(!busy.contains("did:") && !busy.contains(".test"), "{busy}");
    the_metrics_are_documented_and_well_formed(&busy, composed.folder.path()).await;
}

async fn prometheus_has_the_standard_process_metrics(prometheus: &Prometheus) {
    for name in [
        "cpu_seconds_total",
        "resident_memory_bytes",
        "virtual_memory_bytes",
        "open_fds",
        "max_fds",
        "start_time_seconds",
    ] {
        let found = prometheus.ask("query", &format!("process_{name} > 0")).await.unwrap();
        assert_eq!(items(&found["result"]).count(), 1, "{name}");
    }
}

async fn the_token_of_prometheus_gets_no_key(composed: &Composed) {
    let Composed { muster, owner, .. } = composed;
    let token = composed.prometheus_token().await;
    let make_key = muster.post("/xrpc/io.atcr.acl.createKey").json(&json!({"did": owner.did}));

    for request in [make_key, muster.get("/xrpc/io.atcr.acl.getBackup")] {
        assert_eq!(outcome(read(request.bearer_auth(&token)).await), is(403, "Forbidden"));
    }
}

async fn the_images_health_check_passes(composed: &Composed) {
    let image = text("deploy/Dockerfile");
    let (_, health) = image.lines().find_map(|line| line.split_once(" CMD ")).unwrap();
    let health: Vec<Value> = serde_json::from_str(health).unwrap();
    composed.exec(json!(health[1..])).await;
}

async fn pushes_and_checks_move_the_metrics(composed: &Composed, prometheus: &Prometheus) {
    let Composed { net, owner, hold, alice, folder, .. } = composed;
    let key = composed.exec(json!(["key", "create", owner.did])).await;
    let mut round = 0;
    let mut work = async || {
        round += 1;
        fs::write(folder.path().join("layer"), round.to_string()).unwrap();
        composed.exec(json!(["blob", "push", "layer", "--hold-token", key.trim()])).await;
        let rev = net.put(owner, CREW, &format!("k{round}"), rule("*.test")).await;
        composed.exec(json!(["check", hold, alice.did, "--min-rev", rev])).await;
    };

    for moving in [
        "uploads_total",
        "uploaded_bytes_total",
        "hold_requests_total",
        "decisions_total",
        "frames_total",
        "check_duration_seconds_count",
        "commit_delay_seconds_count",
    ] {
        until(async || {
            work().await;
            let found = prometheus.ask("query", &format!("rate(muster_{moving}[1m]) > 0")).await?;
            items(&found["result"]).next().map(drop).ok_or(format!("{moving} stands still"))
        })
        .await;
    }
}

/// Runs the registry's entry point and configuration with Debian's build of the registry.
async fn the_registry_takes_a_push_from_the_owner_alone(composed: &Composed) {
    let folder = composed.folder.path();
    let address = format!("127.0.0.1:{}", free_port());
    let inside = |name: &str| folder.join(name).display().to_string();
    let places = [
        ("0.0.0.0:5000".to_owned(), address.clone()),
        ("hold:7411".into(), composed.variables["MUSTER_HOLD_LISTEN"].clone()),
        ("/tmp/muster.pem".into(), inside("muster.pem")),
        ("/var/lib/registry".into(), inside("images")),
        (
            "exec registry serve /registry.yml".into(),
            "exec docker-registry serve registry.yml".into(),
        ),
    ];
    fs::write(folder.join("registry.yml"), moved(&places, &text("deploy/registry.yml"))).unwrap();

    let service = &composed.registry;
    let mut words =
        items(&service["entrypoint"]).map(|word| moved(&places, word.as_str().unwrap()));
    let mut registry = tokio::process::Command::new(words.next().unwrap());
    for (name, value) in service["environment"].as_object().unwrap() {
        registry.env(name, value.as_str().unwrap());
    }
    registry.current_dir(folder).args(words).env("no_proxy", "127.0.0.1");
    let _registry =
        registry.stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    until(async || tokio::net::TcpStream::connect(&address).await.map_err(|it| it.to_string()))
        .await;

    let skopeo = Skopeo::new();
    skopeo.build("app").await;
    let image = format!("docker://{address}/any/app:v1");
    let key = composed.exec(json!(["key", "create", composed.owner.did])).await;
    assert!(skopeo.push("", "app", &image).await.unwrap_err().contains("sign in to push"));
    skopeo.push(key.trim(), "app", &image).await.unwrap();
}

async fn every_panel_of_the_dashboard_has_a_value(prometheus: &Prometheus) {
    let dashboard: Value = serde_json::from_str(&text("deploy/grafana/muster.json")).unwrap();
    let targets =
        Vec::from_iter(items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"])));
    assert!(targets.len() > 20);
    for target in targets {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*")
            .replace("$__rate_interval", "5m")
            .replace("$__range", "1h");
        until(async || {
            let found = prometheus.ask("query", &query).await?;
            let value = found["result"][0]["value"][1].as_str();
            value
                .is_some_and(|value| value != "NaN")
                .then_some(())
                .ok_or(format!("{query}: {found}"))
        })
        .await;
    }
}

async fn every_alert_names_metrics_that_exist(prometheus: &Prometheus) {
    let rules = until(async || {
        let rules = prometheus.ask("rules", "").await?["groups"][0]["rules"].take();
        let is_sound = rules[0].is_object() && items(&rules).all(|rule| rule["health"] == "ok");
        if is_sound { Ok(rules) } else { Err(rules.to_string()) }
    })
    .await;

    // A quiet alert gives no series, and so would one with a misspelt name.
    for name in items(&rules).flat_map(|rule| metrics_in(rule["query"].as_str().unwrap())) {
        assert!(prometheus.ask("query", name).await.unwrap()["result"][0].is_object(), "{name}");
    }
}

async fn the_metrics_are_documented_and_well_formed(busy: &str, path: &Path) {
    let manual = text("docs/operating.md");
    for name in
        busy.lines().filter_map(|line| line.strip_prefix("# TYPE muster_")?.split(' ').next())
    {
        assert!(manual.contains(&format!("`{name}")), "the manual lacks {name}");
    }

    fs::write(path.join("metrics"), busy).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(fs::File::open(path.join("metrics")).unwrap()),
    )
    .await;
}

/// Replaces each of the containers' addresses and paths in `text` with its stand-in on this machine.
fn moved(places: &[(String, String)], text: &str) -> String {
    places.iter().fold(text.to_owned(), |text, (there, here)| text.replace(there, here))
}
