//! What becomes of the bytes.

use sha2::Sha512;

use super::*;

pub async fn blobs_go_in_and_come_back(dock: &Dock) {
    parts_are_joined_in_order_and_once(dock).await;
    sha512_and_empty_blobs_are_taken(dock).await;
    an_abort_leaves_nothing(dock).await;
    other_methods_are_not_implemented(dock).await;
}

async fn parts_are_joined_in_order_and_once(dock: &Dock) {
    let token = dock.token(&dock.alice).await;
    let blob = bytes(1, PART + 9);
    let id = dock.begin(&token).await;

    // The parts come out of order, one through the hold and one by URL. A third is never used.
    let last =
        json!({"partNumber": 7, "etag": dock.post(&token, &id, 7, &blob[PART..]).await.1["etag"]});
    let parts = [last, dock.put(&token, &id, 1, &blob[..PART]).await];
    dock.put(&token, &id, 9, b"unused").await;
    assert_eq!(dock.get(&token, &sha256(&blob)).await.status(), 404);

    for wrong in [json!({"partNumber": 2, "etag": "x"}), json!({"partNumber": 9, "etag": "x"})] {
        assert_eq!(
            dock.complete(&token, &id, &sha256(&blob), &[wrong]).await,
            is(400, "MissingParts")
        );
    }
    assert_eq!(dock.complete(&token, &id, "md5:00", &parts).await, is(400, "InvalidDigest"));
    assert_eq!(outcome(dock.post(&token, &id, 10_001, b"x").await), is(400, "InvalidPartNumber"));
    assert_eq!(outcome(dock.post(&token, "../x", 1, b"x").await), is(400, "InvalidUploadId"));

    let digest = sha256(&blob);
    let twice = tokio::join!(
        dock.complete(&token, &id, &digest, &parts),
        dock.complete(&token, &id, &digest, &parts)
    );
    assert_eq!(twice, (is(200, "ok"), is(200, "ok")));
    assert_eq!(
        dock.complete(&token, &id, &sha256(b"other"), &parts).await,
        is(400, "InvalidDigest")
    );
    assert!(dock.holds(&token, &blob).await);
}

async fn sha512_and_empty_blobs_are_taken(dock: &Dock) {
    let token = dock.token(&dock.alice).await;
    let sha512 = format!("sha512:{}", HEXLOWER.encode(&Sha512::digest(b"long")));
    assert_eq!(dock.push(&token, &sha512.to_uppercase(), b"long").await, is(200, "ok"));
    assert_eq!(dock.get(&token, &sha512).await.text().await.unwrap(), "long");
    assert_eq!(dock.push(&token, &sha256(b""), b"").await, is(200, "ok"));

    let id = dock.begin(&token).await;
    let mut empty = dock.put(&token, &id, 1, b"").await;
    empty["part_number"] = empty.as_object_mut().unwrap().remove("partNumber").unwrap();
    assert_eq!(dock.complete(&token, &id, &sha256(b""), &[empty]).await, is(200, "ok"));
    dock.calls.borrow_mut().pop();
    assert!(dock.holds(&token, b"").await);
}

async fn an_abort_leaves_nothing(dock: &Dock) {
    let token = dock.token(&dock.alice).await;
    let id = dock.begin(&token).await;
    dock.put(&token, &id, 1, b"never mind").await;
    for expected in [is(200, "ok"), is(400, "InvalidUploadId")] {
        assert_eq!(
            outcome(dock.call(&token, "abortUpload", json!({"uploadId": id})).await),
            expected
        );
    }
    assert_eq!(dock.leftovers().await, [""; 0]);
}

async fn other_methods_are_not_implemented(dock: &Dock) {
    assert_eq!(
        read(dock.http.post(format!("{}/xrpc/io.atcr.hold.getQuota", dock.url))).await.0,
        501
    );
    assert_eq!(
        read(dock.http.get(format!("{}/xrpc/io.atcr.acl.listHolds", dock.url))).await.0,
        501
    );
}

pub async fn downloads_are_opaque_and_take_ranges(dock: &Dock) {
    let token = dock.token(&dock.alice).await;
    let page = b"<script>alert(1)</script>";
    dock.push(&token, &sha256(page), page).await;
    let url = dock.blob(&sha256(page));
    let linked =
        read(dock.http.get(&url).bearer_auth(&token).header("accept", "application/json")).await.1;
    let by_link = dock.http.get(linked["url"].as_str().unwrap()).send().await.unwrap();
    let head = dock.http.head(&url).bearer_auth(&token).send().await.unwrap();

    for response in [by_link, head, dock.get(&token, &sha256(page)).await] {
        let headers = ["content-type", "content-disposition", "content-length"]
            .map(|name| response.headers()[name].to_str().unwrap());
        assert_eq!(
            (response.status().as_u16(), headers),
            (200, ["application/octet-stream", "attachment", "25"])
        );
    }

    for (range, status, expected) in
        [("1-6", 206, "script"), ("-7", 206, "script>"), ("24-99", 206, ">"), ("25-", 416, "")]
    {
        let response = dock
            .http
            .get(&url)
            .bearer_auth(&token)
            .header("range", format!("bytes={range}"))
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), status, "{range}");
        assert!(status == 416 || response.text().await.unwrap() == expected, "{range}");
    }
}

pub async fn only_hashed_bytes_are_published(dock: &Dock) {
    let token = dock.token(&dock.alice).await;
    let id = dock.begin(&token).await;
    let parts = [dock.put(&token, &id, 1, b"evil").await];
    assert_eq!(
        dock.complete(&token, &id, &sha256(b"good"), &parts).await,
        is(400, "InvalidDigest")
    );
    assert_eq!(dock.get(&token, &sha256(b"good")).await.status(), 404);

    if dock.s3.is_some() {
        let other = [json!({"partNumber": 7, "etag": "x"})];
        assert_eq!(
            dock.complete(&token, &id, &sha256(b"evil"), &other).await,
            is(400, "MissingParts")
        );
        assert!(
            dock.post(&token, &id, 1, b"good").await.1["message"]
                .as_str()
                .unwrap()
                .contains("joined already")
        );
    }
    assert_eq!(dock.complete(&token, &id, &sha256(b"evil"), &parts).await, is(200, "ok"));

    // The last part is sent again and again, with other bytes, all through the completion.
    for round in 0..4 {
        let blob = bytes(10 + round, PART + 100);
        let id = dock.begin(&token).await;
        let parts = [
            dock.put(&token, &id, 1, &blob[..PART]).await,
            dock.put(&token, &id, 2, &blob[PART..]).await,
        ];
        let url = dock.part_url(&token, &id, 2).await;
        let digest = sha256(&blob);
        let resend = async {
            for _ in 0..round * 3 {
                dock.muster.is_ready().await;
            }
            loop {
                drop(dock.http.put(&url).body(bytes(99, 100)).send().await);
            }
        };
        let (status, _) = tokio::select! {
            outcome = dock.complete(&token, &id, &digest, &parts) => outcome,
            () = resend => unreachable!(),
        };
        drop(dock.http.put(&url).body(bytes(99, 100)).send().await);
        assert!(if status == 200 {
            dock.holds(&token, &blob).await
        } else {
            dock.get(&token, &digest).await.status() == 404
        });
        dock.call(&token, "abortUpload", json!({"uploadId": id})).await;
    }
}

pub async fn an_existing_blob_is_never_replaced(dock: &Dock) {
    // Other bytes are planted under the digest, which is the only way to see a replacement.
    let token = dock.token(&dock.alice).await;
    let digest = sha256(b"second");
    let key = format!("docker/registry/v2/blobs/sha256/{}/{}/data", &digest[7..9], &digest[7..]);
    if let Some(s3) = &dock.s3 {
        s3.put_object()
            .bucket("testnet")
            .key(key)
            .body(b"first".to_vec().into())
            .send()
            .await
            .unwrap();
    } else {
        let path = dock.muster.data().join("blobs").join(key);
        std::fs::create_dir_all(path.parent().unwrap())
            .and_then(|()| std::fs::write(&path, "first"))
            .unwrap();
    }
    assert_eq!(dock.push(&token, &digest, b"not even that").await, is(400, "InvalidDigest"));
    assert_eq!(dock.push(&token, &digest, b"second").await, is(200, "ok"));
    assert_eq!(dock.get(&token, &digest).await.text().await.unwrap(), "first");
}

pub async fn open_uploads_survive_a_kill(dock: &mut Dock) {
    let token = dock.token(&dock.alice).await;
    let blob = bytes(2, PART + 1);
    let id = dock.begin(&token).await;
    let first = dock.put(&token, &id, 1, &blob[..PART]).await;
    let url = dock.part_url(&token, &id, 2).await;
    dock.restart(&[]).await;
    let second = dock.http.put(url).body(blob[PART..].to_vec()).send().await.unwrap();
    let parts =
        [first, json!({"partNumber": 2, "etag": second.headers()["etag"].to_str().unwrap()})];

    for _ in 0..2 {
        assert_eq!(dock.complete(&token, &id, &sha256(&blob), &parts).await, is(200, "ok"));
        dock.restart(&[]).await;
        assert!(dock.holds(&token, &blob).await);
    }
}

pub async fn abandoned_uploads_are_swept(dock: &mut Dock) {
    let token = dock.token(&dock.alice).await;
    let id = dock.begin(&token).await;
    dock.put(&token, &id, 1, b"abandoned").await;

    // A crash can leave an upload in the store that has no record.
    let stray = "1".repeat(33);
    if let Some(s3) = &dock.s3 {
        s3.create_multipart_upload()
            .bucket("testnet")
            .key(format!("muster-uploads/{stray:0>48}"))
            .send()
            .await
            .unwrap();
    } else {
        let folder = dock.muster.data().join(format!("uploads/{stray:0>48}"));
        std::fs::create_dir(&folder).and_then(|()| std::fs::write(folder.join("1"), "x")).unwrap();
    }
    assert!(dock.leftovers().await.len() >= 2);

    dock.restart(&["--upload-ttl=1s"]).await;
    until(async || {
        Some(dock.leftovers().await)
            .filter(|left| !left.is_empty())
            .map_or(Ok(()), |left| Err(format!("{left:?}")))
    })
    .await;
    assert_eq!(outcome(dock.post(&token, &id, 2, b"late").await), is(400, "InvalidUploadId"));
}

pub async fn limits_are_kept(dock: &mut Dock) {
    dock.restart(&[
        "--max-part-size=100",
        "--max-blob-size=150",
        "--max-open-uploads=2",
        "--url-ttl=2s",
    ])
    .await;
    let token = dock.token(&dock.alice).await;
    let other = dock.token(&dock.bob).await;
    let begun = futures_util::future::join_all((0..5).map(|_| dock.try_begin(&token))).await;
    let mut statuses: Vec<_> = begun.iter().map(|(status, _)| *status).collect();
    statuses.sort_unstable();
    assert_eq!((statuses, dock.try_begin(&other).await.0), (vec![200, 200, 429, 429, 429], 200));

    let id = begun.iter().find_map(|(_, output)| output["uploadId"].as_str()).unwrap();
    for (number, length, status) in
        [(1, 101, 413), (1, 100, 200), (2, 51, 413), (2, 50, 200), (1, 100, 200)]
    {
        assert_eq!(
            dock.post(&token, id, number, &bytes(3, length)).await.0,
            status,
            "{number} {length}"
        );
    }

    let url = dock.part_url(&token, id, 3).await;
    if dock.s3.is_some() {
        // A presigned part goes straight to the bucket, so it is measured at the end.
        let parts = [dock.put(&token, id, 3, &bytes(3, 101)).await];
        assert_eq!(
            dock.complete(&token, id, &sha256(&bytes(3, 101)), &parts).await,
            is(413, "PayloadTooLarge")
        );
    }

    let refused = async |url: &str| {
        [401, 403].contains(&dock.http.put(url).body("").send().await.unwrap().status().as_u16())
    };
    assert!(refused(&url.replace("/3?", "/4?").replace("partNumber=3", "partNumber=4")).await);
    until(async || refused(&url).await.then_some(()).ok_or("the URL still works".into())).await;

    dock.restart(&["--min-free-space=1000TB"]).await;
    let (status, error) = dock.post(&token, id, 1, b"x").await;
    assert!(
        status == 507 && error["message"].as_str().unwrap().contains("disk is full"),
        "{error}"
    );
    assert_eq!(dock.muster.verdict(&dock.hold, &dock.alice.did).await, "member");
}

pub async fn a_large_blob_is_copied_in_parts(dock: &mut Dock) {
    let public = dock.net.s3("endpoint").replace("127.0.0.1", "localhost");
    dock.restart(&["--s3-copy-threshold=6MiB", "--s3-public-endpoint", &public]).await;
    let token = dock.token(&dock.alice).await;
    let blob = bytes(4, 4 * PART - 1);
    let before = dock.leftovers().await;
    let digest = sha256(&blob);
    assert_eq!(dock.push(&token, &digest, &blob).await, is(200, "ok"));
    assert!(dock.holds(&token, &blob).await);

    let response = dock.get(&token, &digest).await;
    assert!(response.url().as_str().starts_with(&public));

    // Four parts of 6 MiB or less, where a plain copy has no count in its ETag.
    assert!(response.headers()["etag"].to_str().unwrap().ends_with("-4\""));
    assert_eq!(dock.leftovers().await, before);
}

pub async fn an_abort_breaks_off_its_parts(dock: &Dock) {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let token = dock.token(&dock.alice).await;
    let id = dock.begin(&token).await;
    let scratch = dock.muster.data().join("scratch");
    let mut socket =
        tokio::net::TcpStream::connect(dock.url.replace("http://localhost", "127.0.0.1"))
            .await
            .unwrap();
    let head = format!(
        "Host: hold\r\nAuthorization: Bearer {token}\r\nX-Upload-Id: {id}\r\nX-Part-Number: 1\r\nContent-Length: 100"
    );

    socket
        .write_all(
            format!("POST /xrpc/io.atcr.hold.uploadPart HTTP/1.1\r\n{head}\r\n\r\nhalf").as_bytes(),
        )
        .await
        .unwrap();
    until(async || files_under(&scratch).pop().ok_or("no part is coming in".into())).await;
    assert_eq!(dock.call(&token, "abortUpload", json!({"uploadId": id})).await.0, 200);

    let mut answer = String::new();
    socket.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("InvalidUploadId"), "{answer}");
    until(async || {
        files_under(&scratch).is_empty().then_some(()).ok_or("the part is still there".into())
    })
    .await;
}
