//! One hold's images are out of reach of another hold's writers, and of a handle's next holder.

use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{assert_refused, servers::Front, skopeo::ImageDigests, stories::Port};
use crate::{cli::fails_with, support::*};

/// A writer of `team/*`, who sends the registry requests exactly as they are written.
struct Intruder<'a> {
    port: &'a Port,
    authorization: String,
}

impl<'a> Intruder<'a> {
    /// With tokens, it asks for every scope that could help, and takes whatever it gets.
    async fn new(port: &'a Port, key: &str) -> Self {
        if port.front != Front::Tokens {
            let pair = data_encoding::BASE64.encode(format!("anyone:{key}").as_bytes());
            return Self { port, authorization: format!("Basic {pair}") };
        }

        let scopes = "repository:team/loot:pull,push repository:secret/app:* repository:*:* \
            repository:team/../secret/app:pull repository:team/loot,secret/app:pull \
            repository:secret/*:pull repository(x):secret/app:pull registry:catalog:*";
        let request = client().get(format!("{}/registry/token", port.hold_url));
        let (_, answer) = read(request.query(&[("scope", scopes)]).basic_auth("", Some(key))).await;
        Self { port, authorization: format!("Bearer {}", answer["token"].as_str().unwrap()) }
    }

    /// The response's status. `request` is a method and a path, and any further lines of headers.
    async fn send(&self, request: &str, body: &str) -> u16 {
        let (line, headers) = request.split_once('\n').unwrap_or((request, "Accept: */*"));
        let host = &self.port.registry.host;
        let head = format!(
            "{line} HTTP/1.1\nHost: {host}\nAuthorization: {}\nContent-Length: {}\n{headers}\n\n",
            self.authorization,
            body.len(),
        );

        let mut socket = TcpStream::connect(host.replace("localhost", "127.0.0.1")).await.unwrap();
        socket.write_all((head.replace('\n', "\r\n") + body).as_bytes()).await.unwrap();
        let mut start = [0; 12];
        socket.read_exact(&mut start).await.unwrap();
        str::from_utf8(&start[9..]).unwrap().parse().unwrap()
    }
}

pub async fn a_writer_gets_nothing_of_another_hold(port: &Port) {
    let secret = port.skopeo.build("secret").await;
    port.push(&port.key_of(&port.rival).await, "secret", "secret/app:v1").await.unwrap();
    let key = port.key_of(&port.net.account("eve.company.test").await).await;
    let own = port.skopeo.build("own").await;
    port.push(&key, "own", "team/own:v1").await.unwrap();

    let intruder = Intruder::new(port, &key).await;
    no_path_leads_to_the_image(&intruder, &secret).await;
    no_mount_or_manifest_takes_the_layer(&intruder, &secret.layer).await;
    assert_refused(port.pull(&key, "secret/app:v1").await, "may not pull secret/app");

    // A mount within reach works, so the refusals above were of the source and not of the form.
    if port.front != Front::Tokens {
        let mount = format!("POST /v2/team/loot/blobs/uploads/?mount={}&from=team/own", own.layer);
        assert_eq!(intruder.send(&mount, "").await, 201);
    }

    // skopeo remembers where it has seen the layer, and tries to mount it. The push goes on.
    port.push(&key, "secret", "team/copy:v1").await.unwrap();
}

async fn no_path_leads_to_the_image(intruder: &Intruder<'_>, secret: &ImageDigests) {
    let accept = "Accept: application/vnd.oci.image.manifest.v1+json";
    let forged = "X-Forwarded-Uri: /v2/team/loot/tags/list\nX-Forwarded-Method: GET";
    let endings = [
        format!("blobs/{}", secret.layer),
        format!("manifests/{}", secret.manifest),
        "manifests/v1".into(),
        "tags/list".into(),
    ];

    for name in [
        "secret/app",
        "team/loot",
        "team/../secret/app",
        "team/%2e%2e/secret/app",
        "team%2f..%2fsecret/app",
        "/secret/app",
        "secret%2fapp",
        "team/loot/manifests/../../../secret/app",
        "team/loot/blobs/uploads/..%2f..%2f..%2f..%2fsecret/app",
    ] {
        for ending in &endings {
            let request = format!("GET /v2/{name}/{ending}\n{accept}\n{forged}");
            let status = intruder.send(&request, "").await;
            assert!([301, 400, 401, 403, 404].contains(&status), "{status}: {request}");
        }
    }
    assert!([401, 403].contains(&intruder.send("GET /v2/_catalog", "").await));
}

async fn no_mount_or_manifest_takes_the_layer(intruder: &Intruder<'_>, layer: &str) {
    let upload = "POST /v2/team/loot/blobs/uploads/";
    assert_eq!(intruder.send(upload, "").await, 202);

    for query in [
        "from=secret/app",
        "from=team/loot&from=secret/app",
        "from=secret/app&from=team/loot",
        "fr%6fm=secret%2fapp",
        "x=1;from=secret/app",
        "from=team/../secret/app",
        "",
    ] {
        let status = intruder.send(&format!("{upload}?mount={layer}&{query}"), "").await;
        assert_ne!(status, 201, "{query}");
    }

    let form = format!("mount={layer}&from=secret/app");
    let field = |name: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let parts = field("mount", layer) + &field("from", "secret/app") + "--b--\r\n";
    for (content_type, body) in [
        ("application/x-www-form-urlencoded", &form),
        ("application/x-www-form-urlencoded\nContent-Type: text/plain", &form),
        ("application/x-www-form-urlencoded\nConnection: Content-Type", &form),
        ("multipart/form-data; boundary=b", &parts),
        ("mult\u{130}part/form-data; boundary=b", &parts),
    ] {
        let status = intruder.send(&format!("{upload}\nContent-Type: {content_type}"), body).await;
        assert_ne!(status, 201, "{content_type}");
    }

    let media_type = "application/vnd.oci.image.manifest.v1+json";
    let descriptor = json!({"mediaType": "application/octet-stream", "digest": layer, "size": 1});
    let manifest = json!({"schemaVersion": 2, "config": descriptor, "layers": [descriptor]});
    let put = format!("PUT /v2/team/loot/manifests/v1\nContent-Type: {media_type}");
    assert_eq!(intruder.send(&put, &manifest.to_string()).await, 400);
    assert_eq!(intruder.send(&format!("GET /v2/team/loot/blobs/{layer}"), "").await, 404);
}

pub async fn a_handles_next_holder_cannot_overwrite_its_images(port: &Port) {
    let first = port.net.account("sam.company.test").await;
    let next = port.net.account("nina.company.test").await;
    let first_key = port.key_of(&first).await;
    let next_key = port.key_of(&next).await;
    let original = port.skopeo.build("original").await.manifest;
    let forged = port.skopeo.build("forged").await.manifest;

    let image = "sam.company.test/app:v1";
    let not_yours = "only the account whose verified handle that is may push";
    assert_refused(port.push(&next_key, "forged", image).await, not_yours);
    port.push(&first_key, "original", image).await.unwrap();
    port.push(&first_key, "own", "sam.company.test/spare:v1").await.unwrap();

    port.net.rename(&first, "samuel.company.test").await;
    port.net.rename(&next, "sam.company.test").await;
    assert_refused(port.push(&next_key, "forged", image).await, "had this handle before");
    assert!(port.delete(&next_key, image).await.is_err());
    assert_eq!(port.pull(&next_key, image).await, Ok(original));
    port.delete(&first_key, "sam.company.test/spare:v1").await.unwrap();

    let release = "registry release @Sam.company.test";
    fails_with(&mut port.shell_of(&next).await.muster(release), "only the hold's owner").await;
    port.shell_of(&port.owner).await.says(release, &[&first.did]).await;
    port.push(&next_key, "forged", image).await.unwrap();
    assert_eq!(port.pull(&next_key, image).await, Ok(forged));

    let lines = port.muster.export("changes").await;
    let bindings = lines.iter().filter(|line| line["binding"]["handle"] == "sam.company.test");
    let summary =
        |line: &Value| json!([line["binding"]["did"], line["binding"]["released"], line["actor"]]);
    assert_eq!(
        Value::from_iter(bindings.map(summary)),
        json!([
            [first.did, false, first.did],
            [first.did, true, port.owner.did],
            [next.did, false, next.did],
        ])
    );
}
