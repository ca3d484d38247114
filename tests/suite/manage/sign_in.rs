//! Sessions. The test plays the browser, through the sign-in page's own API.

use std::{collections::BTreeMap, os::unix::fs::PermissionsExt, process::Stdio};

use tokio::io::{AsyncBufReadExt, BufReader};

use super::*;

pub async fn app_password(net: &Testnet, account: &Account) -> String {
    net.call(account, "server.createAppPassword", json!({"name": "muster"})).await["password"]
        .as_str()
        .unwrap()
        .into()
}

pub async fn with_oauth(net: &Testnet, shell: &Shell, handle: &str) {
    let mut login = tokio::process::Command::from(shell.muster(&format!("login @{handle}")));
    let mut login =
        login.stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(login.stderr.take().unwrap()).lines();
    let mut page = String::new();
    while !page.starts_with("http") {
        page = lines
            .next_line()
            .await
            .unwrap()
            .unwrap_or_else(|| panic!("login ended: {page}"))
            .trim()
            .into();
    }

    let http = client();
    let mut cookies = BTreeMap::<String, String>::new();
    let mut send = async |request: reqwest::RequestBuilder| {
        let jar = Vec::from_iter(cookies.iter().map(|(name, value)| format!("{name}={value}")))
            .join("; ");
        let csrf = cookies.get("csrf-token").cloned().unwrap_or_default();
        let response =
            request.header("cookie", jar).header("x-csrf-token", csrf).send().await.unwrap();
        for cookie in response.headers().get_all("set-cookie") {
            let (name, value) =
                cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            cookies.insert(name.into(), value.into());
        }
        let status = response.status();
        let text = response.text().await.unwrap();
        assert!(status.is_success(), "{text}");
        serde_json::from_str::<Value>(&text).unwrap_or_default()
    };

    let visit = |url: &str| {
        http.get(url).header("sec-fetch-mode", "navigate").header("sec-fetch-dest", "document")
    };
    let api = |step: &str, input: Value| {
        let request =
            http.post(format!("{}/@atproto/oauth-provider/~api/{step}", net.pds)).json(&input);
        request
            .header("sec-fetch-mode", "same-origin")
            .header("sec-fetch-site", "same-origin")
            .header("origin", &net.pds)
            .header("referer", &page)
    };

    send(visit(&page).header("sec-fetch-site", "none")).await;
    let signed_in = send(api(
        "sign-in",
        json!({"username": handle, "password": "correct horse", "locale": "en", "remember": true}),
    ))
    .await;
    let answer = send(api("consent", json!({"did": signed_in["account"]["did"]}))).await;

    // The PDS's own page would pass this on.
    let answer: url::Url = answer["url"].as_str().unwrap().parse().unwrap();
    let callback = answer.query_pairs().find(|(name, _)| name == "redirect_uri").unwrap().1;
    let query = answer.query().unwrap();
    let call =
        async |query: &str| http.get(format!("{callback}?{query}")).send().await.unwrap().status();
    assert_eq!(
        (call(&query.replace("state=", "state=0")).await.as_u16(), call(query).await.as_u16()),
        (400, 200)
    );
    assert!(login.wait().await.unwrap().success(), "{:?}", lines.next_line().await);
    assert_eq!(fs::metadata(shell.session()).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(page.contains("repo%253Aio.atcr.hold.crew") && !page.contains("transition"), "{page}");
}

pub async fn a_session_is_refreshed_and_ended(shell: &Shell) {
    let stored = || serde_json::from_slice::<Value>(&fs::read(shell.session()).unwrap()).unwrap();
    // To its server, an access token that has been spoiled is as good as one that has run out.
    let spoil = |mut session: Value| {
        session["accessToken"] = format!("{}AAAA", session["accessToken"].as_str().unwrap()).into();
        fs::write(shell.session(), session.to_string()).unwrap();
        session
    };
    let old = spoil(stored());

    tokio::join!(shell.ok("crew add *.one.test"), shell.ok("crew add *.two.test"));
    let new = stored();
    assert_ne!(new["refreshToken"], old["refreshToken"]);

    shell.says("logout", &["Signed out"]).await;
    assert!(!shell.session().exists());
    spoil(new);
    fails_with(&mut shell.muster("crew add *.three.test"), "the session has ended").await;
    fs::write(shell.session(), r#"{"version": 2}"#).unwrap();
    fails_with(&mut shell.muster("login skipper.test"), "a newer muster").await;
}
