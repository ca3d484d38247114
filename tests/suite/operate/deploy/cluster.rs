//! The compose file's `cluster` profile.

use super::*;

/// The compose file's three NATS servers, which reach each other at `routes`.
async fn composed_nats(services: &Value, places: &[(String, String)], routes: &[String]) -> Nats {
    Nats::configured(3, |n, folder| {
        let secret =
            services[format!("nats{}", n + 1)]["environment"]["NATS_SECRET"].as_str().unwrap();
        let config = moved(places, &text("deploy/nats.conf")).replace("0.0.0.0:6222", &routes[n]);
        config.replace("$NATS_SECRET", secret).replace("/data", folder.to_str().unwrap())
    })
    .await
}

#[tokio::test]
async fn the_composed_cluster_takes_pushes_through_its_balancer_while_the_leader_dies() {
    let net = Testnet::start(&["--s3"]).await;
    let folder = tempfile::tempdir().unwrap();
    let owner = net.account("skipper.test").await;
    let path = folder.path();
    let [api, public] = [(); 2].map(|()| free_port());
    let services =
        compose(path, &["--cluster", &owner.did, &format!("http://localhost:{public}")], &net)
            .await;
    assert!(fs::read_to_string(path.join(".env")).unwrap().contains("COMPOSE_PROFILES=cluster\n"));

    let mut places = vec![
        ("http://s3:8333".to_owned(), net.s3("endpoint")),
        ("/run/secrets".into(), format!("{}/deploy/secrets", path.display())),
        ("bind :7410".into(), format!("bind 127.0.0.1:{api}")),
        ("bind :7411".into(), format!("bind 127.0.0.1:{public}")),
        ("check port 7410 inter 1s resolvers docker".into(), "check inter 1s".into()),
        ("resolvers docker\n  nameserver dns 127.0.0.11:53".into(), String::new()),
        ("alerts.yml".into(), format!("{ROOT}/deploy/prometheus/alerts.yml")),
    ];

    let [routes, queries, holds] =
        [(); 3].map(|()| [(); 3].map(|()| format!("127.0.0.1:{}", free_port())));
    places.extend((0..3).map(|n| (format!("nats{}:6222", n + 1), routes[n].clone())));
    let nats = composed_nats(&services, &places, &routes).await;
    for n in 0..3 {
        let name = n + 1;
        let port = queries[n].rsplit(':').next().unwrap();
        places.extend([
            (format!("nats{name}:4222"), nats.address(n)),
            (format!("http://nats{name}:8222"), nats.monitors()[n].replace("--nats-monitor=", "")),
            (format!("node{name}:7410"), queries[n].clone()),
            (format!("node{name}:7411"), format!("{} port {port}", holds[n])),
        ]);
    }

    let mut nodes = Vec::new();
    for n in 0..3 {
        let service = &services[format!("node{}", n + 1)];
        let data = format!("{}/{n}", path.display());
        let here = |text: &str| {
            let text = moved(&places, text).replace("/var/lib/muster", &data);
            text.replace("0.0.0.0:7410", &queries[n]).replace("0.0.0.0:7411", &holds[n])
        };
        let mut node = command();
        node.envs(variables(service, here))
            .args(items(&service["command"]).map(|word| word.as_str().unwrap()));
        nodes.push(Muster::spawn(node.args(net.resolvers())).await);
    }

    for (name, source) in
        [("haproxy.cfg", "haproxy.cfg"), ("prometheus.yml", "prometheus/prometheus-cluster.yml")]
    {
        fs::write(path.join(name), moved(&places, &text(&format!("deploy/{source}")))).unwrap();
    }

    output(Command::new("promtool").current_dir(path).args(["check", "config", "prometheus.yml"]))
        .await;
    for node in &nodes {
        node.ready().await;
        assert!(!node.output().contains("sync"), "{}", node.output());
    }

    let mut balancer = tokio::process::Command::new("haproxy");
    let _balancer = balancer
        .current_dir(path)
        .args(["-q", "-f", "haproxy.cfg"])
        .kill_on_drop(true)
        .spawn()
        .unwrap();

    pushes_go_on_when_the_leader_dies(&mut nodes, &owner, path, api, public).await;
}

/// `api` and `public` are the balancer's ports.
async fn pushes_go_on_when_the_leader_dies(
    nodes: &mut [Muster],
    owner: &Account,
    path: &Path,
    api: u16,
    public: u16,
) {
    let user = async |words: &[&str]| {
        let mut user = command();
        user.current_dir(path).env("MUSTER_API_TOKEN_FILE", "deploy/secrets/api-token");
        user.env("MUSTER_SERVER", format!("127.0.0.1:{api}"))
            .env("MUSTER_HOLD_URL", format!("http://localhost:{public}"));
        let (code, out, error) = run(user.args(words)).await;
        (code == 0).then_some(out).ok_or(error)
    };

    let key = until(async || user(&["key", "create", &owner.did]).await).await;
    let push = async |text: &str| {
        fs::write(path.join("layer"), text).unwrap();
        user(&["blob", "push", "layer", "--hold-token", key.trim()]).await
    };
    push("before").await.unwrap();

    let leader = until(async || {
        let leader = nodes.iter().position(|node| node.output().contains("leads the cluster"));
        leader.ok_or("no node says that it leads".into())
    })
    .await;
    nodes[leader].kill();
    until(async || push("after").await).await;
}
