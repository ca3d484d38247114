use std::io::Read;

use data_encoding::{BASE64, BASE64_NOPAD, BASE64URL_NOPAD};
use ipld_core::ipld;
use serde_json::{Value, json};

use super::*;
use crate::{
    proto::{data::Ipld, emit::cbor},
    testing::vectors::vector,
};

const NOW: Timestamp = Timestamp::from_seconds(2_000_000_000);

fn fixtures(name: &str) -> Option<Value> {
    Some(serde_json::from_str(&vector(&format!("ucan/{name}.json"))?).unwrap())
}

fn items(list: &Value) -> &[Value] {
    Some(list.as_array().unwrap()).filter(|items| !items.is_empty()).unwrap()
}

fn raw(tokens: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    [b"@", &cbor(&ipld!({"ctn-v1": Vec::from_iter(tokens.into_iter().map(Ipld::Bytes))}))[..]]
        .concat()
}

/// The name of the failure, or `Ok`.
fn name<T>(outcome: Result<T>) -> String {
    outcome.map_or_else(
        |error| format!("{error:?}").split('(').next().unwrap().into(),
        |_| "Ok".into(),
    )
}

fn validate(container: &Container, now: Timestamp) -> Result<()> {
    let invocation = &container.invocations[0];
    let chain = container.chain(&invocation.proofs)?;
    for envelope in chain.iter().map(|link| &link.envelope).chain([&invocation.envelope]) {
        if !envelope.is_signed_by(&Verifier::of(&envelope.issuer).unwrap()) {
            return Err(UcanError::InvalidSignature(envelope.issuer.clone()));
        }
    }
    invocation.require_allowed(&invocation.envelope.issuer, &chain, now, &mut Budget::default())
}

fn judge(policy: &Value, args: &Value) -> Result<()> {
    Policy::from_json(policy)?
        .require(&serde_json::from_value(args.clone()).unwrap(), &mut Budget::default())
}

#[test]
fn delegation_vectors() {
    let Some(file) = fixtures("delegation") else { return };
    let key = |name: &str| Signer::parse(file["principals"][name].as_str().unwrap()).unwrap();
    for case in items(&file["valid"]) {
        let token = Container::parse(case["token"].as_str().unwrap().as_bytes())
            .unwrap()
            .delegations
            .remove(0);
        let (expected, Envelope { issuer, cid, bytes, .. }) =
            (&case["envelope"]["payload"], &token.envelope);
        assert_eq!(
            json!([
                issuer,
                token.audience,
                token.subject,
                token.command.as_str(),
                token.expires.unwrap().seconds(),
                cid.to_string()
            ]),
            json!([
                expected["iss"],
                expected["aud"],
                expected["sub"],
                expected["cmd"],
                expected["exp"],
                case["cid"]
            ])
        );
        assert!(token.envelope.is_signed_by(&Verifier::of(issuer).unwrap()));
        assert_eq!((&key("bob").did, &key("carol").did), (issuer, &token.audience));
        assert_eq!(BASE64.encode(&key("bob").sign(&bytes[67..])), case["envelope"]["signature"]);
    }
}

#[test]
fn invocation_vectors() {
    let Some(file) = fixtures("invocation") else { return };
    for case in items(&file["valid"]).iter().chain(items(&file["invalid"])) {
        let tokens = case["proofs"].as_array().unwrap().iter().chain([&case["invocation"]]);
        let bytes = tokens
            .map(|it| BASE64_NOPAD.decode(it["/"]["bytes"].as_str().unwrap().as_bytes()).unwrap());
        let outcome = validate(
            &Container::parse(&raw(bytes)).unwrap(),
            Timestamp::from_seconds(case["time"].as_i64().unwrap()),
        );
        assert_eq!(
            name(outcome),
            case["error"]["name"].as_str().unwrap_or("Ok"),
            "{}",
            case["name"]
        );
    }
}

#[test]
fn policy_vectors() {
    let Some(file) = fixtures("policy") else { return };
    for (kind, expected) in [("valid", "Ok"), ("invalid", "MatchError")] {
        for case in items(&file[kind]) {
            for policy in items(&case["policies"]) {
                assert_eq!(name(judge(policy, &case["args"])), expected, "{policy}");
            }
        }
    }
}

#[test]
fn selectors_and_statements_at_their_edges() {
    let args = json!({"to": ["a", "b", "c"], "m": {"x": 1, "y]\"": 2.5}, "none": [], "big": 9007199254740993u64, "s": "a\\b*"});
    let cases = json!([
        [true, "==", ".to[-1]", "c"],
        [true, "==", ".to[1:]", ["b", "c"]],
        [true, "==", ".to[:-1][1]", "b"],
        [true, "==", ".to[2:1]", []],
        [true, "==", ".to[-9:9]", ["a", "b", "c"]],
        [true, "==", ".[\"m\"][\"y]\\\"\"]", 2.5],
        [true, "==", ".m[]", [1.0, 2.5]],
        [true, "==", ".gone", null],
        [false, "==", ".gone.deeper", null],
        [true, "==", ".gone.deeper?", null],
        [false, "==", ".to[9].deeper?", null],
        [true, "==", ".to[9]??", null],
        [false, "!=", ".to[9]", 1],
        [true, "not", ["==", ".to[9]", 1]],
        [false, "any", ".none", ["==", ".", 1]],
        [true, "all", ".none", ["==", ".", 1]],
        [false, "all", ".s", ["==", ".", 1]],
        [true, "all", ".m", [">=", ".", 1]],
        [true, ">", ".big", 9007199254740992.0],
        [true, "<", ".m.x", 1.5],
        [false, "<", ".s", 1],
        [true, "like", ".s", "a\\b\\*"],
        [false, "like", ".s", "a\\b\\**\\*"],
        [false, "like", ".to[0]", "a*a"],
        [false, "like", ".m.x", "*"]
    ]);
    for case in items(&cases) {
        let expected = if case[0] == true { "Ok" } else { "MatchError" };
        assert_eq!(name(judge(&items(case)[1..].into(), &args)), expected, "{case}");
    }
    let bytes = Policy::from_json(&json!([["==", ".b[1]", 7], ["==", ".b[1:]", [7, 8]]])).unwrap();
    bytes.require(&ipld!({"b": vec![6u8, 7, 8]}), &mut Budget::default()).unwrap();
    for selector in ["", "a", "..", ".a..b", ".a.", ".a[", ".a[x]", ".a b", "[0]"] {
        assert_eq!(name(judge(&json!(["==", selector, 1]), &args)), "Malformed", "{selector}");
    }
    let deep = (0..32).fold(json!(["==", ".", 1]), |inner, _| json!(["not", inner]));
    for statement in [json!(["<", ".a", "1"]), json!(["match", ".a", 1]), json!(["==", ".a"]), deep]
    {
        assert_eq!(name(judge(&statement, &args)), "Malformed", "{statement}");
    }
}

#[test]
fn a_policy_that_takes_too_long_fails_even_under_not() {
    let each = json!(["and", vec![json!(["!=", ".", "x"]); 600]]);
    assert_eq!(
        name(judge(&json!(["not", ["not", ["all", ".a", each]]]), &json!({"a": vec![0; 2_000]}))),
        "TooLarge"
    );
}

fn key(kind: KeyType) -> Signer {
    Signer::parse(&kind.generate().unwrap()).unwrap()
}

fn link(from: &Signer, to: &Signer, subject: Option<&Signer>, command: &str) -> Token<Delegation> {
    let (audience, subject, command) =
        (to.did.clone(), subject.map(|it| it.did.clone()), command.parse().unwrap());
    Delegation {
        audience,
        subject,
        command,
        policy: Policy::default(),
        expires: None,
        not_before: None,
        meta: None,
    }
    .sign(from)
    .unwrap()
}

#[test]
fn every_link_bounds_the_command_by_whole_segments() {
    let [root, middle, last] = KeyType::ALL.map(key);
    let delegations =
        vec![link(&root, &middle, Some(&root), "/crew"), link(&middle, &last, None, "/")];
    let wallet = Wallet { key: last, held: Container { delegations, ..Container::default() } };
    let invoke = |command| wallet.invoke(&root.did, vec![(command, Default::default())], NOW);
    validate(&Container::parse(invoke("/crew/add").unwrap().as_bytes()).unwrap(), NOW).unwrap();
    assert_eq!(
        ["/crewmate", "/", "/Crew", "/crew/"].map(|it| name(invoke(it))),
        ["InvalidCommand", "InvalidCommand", "Malformed", "Malformed"]
    );
    let mut held = wallet.held.clone();
    held.delegations[1] = link(&middle, &wallet.key, Some(&root), "/");
    let widened =
        Wallet { held, ..wallet }.invoke(&root.did, vec![("/crew/add", Default::default())], NOW);
    assert_eq!(name(widened), "InvalidCommand");
}

#[test]
fn a_token_knows_each_cid_that_a_stranger_could_give_it() {
    for signer in KeyType::ALL.map(key) {
        let (token, verifier) =
            (link(&signer, &signer, None, "/").envelope, Verifier::of(&signer.did).unwrap());
        let (head, (signature, signed)) = (&token.bytes[..3], token.bytes[3..].split_at(64));
        let read = |parts: &[&[u8]]| {
            Container::parse(&raw([parts.concat()])).map(|mut it| it.delegations.remove(0).envelope)
        };
        assert_eq!(name(read(&[b"\x82\x59\x00\x40", signature, signed])), "Malformed");
        let Some(flipped) = verifier.key_type().flip(signature) else {
            // Adding the group's order to S gives the same point, and must not verify.
            let order = data_encoding::HEXLOWER
                .decode(b"edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010")
                .unwrap();
            let mut carry = 0;
            let sum = signature[32..].iter().zip(order).map(|(a, b)| {
                carry = (carry >> 8) + u16::from(*a) + u16::from(b);
                carry as u8
            });
            assert!(
                !read(&[head, &signature[..32], &Vec::from_iter(sum), signed])
                    .unwrap()
                    .is_signed_by(&verifier)
            );
            continue;
        };
        let twin = read(&[head, &flipped, signed]).unwrap();
        assert!(
            twin.is_signed_by(&verifier)
                && twin.cid != token.cid
                && twin.content_hash() == token.content_hash()
        );
        assert_eq!(Vec::from_iter(twin.cids()), [twin.cid, token.cid]);
    }
}

#[test]
fn a_container_reads_the_same_in_each_form_and_is_bounded() {
    let signer = key(KeyType::Ed25519);
    let token = link(&signer, &signer, None, "/").envelope;
    let gzip = |bytes: &[u8]| {
        let mut packed = Vec::new();
        flate2::bufread::GzEncoder::new(bytes, Default::default())
            .read_to_end(&mut packed)
            .map(|_| packed)
            .unwrap()
    };
    let plain = raw([token.bytes.clone(), token.bytes.clone()]).split_off(1);
    for (forms, body) in [("@BC", plain.clone()), ("MOP", gzip(&plain))] {
        let bodies = [
            body.clone(),
            (BASE64.encode(&body) + "\r\n").into(),
            BASE64URL_NOPAD.encode(&body).into(),
        ];
        for (form, body) in forms.bytes().zip(bodies) {
            let read = Container::parse(&[&[form], &body[..]].concat()).unwrap();
            assert_eq!(
                Vec::from_iter(read.delegations.iter().map(|it| it.envelope.cid)),
                [token.cid]
            );
        }
    }
    for input in [
        [b"M", &gzip(&vec![0; 1 << 20])[..]].concat(),
        raw(vec![token.bytes; 129]),
        raw([vec![0; 17 << 10]]),
    ] {
        assert_eq!(name(Container::parse(&input)), "TooLarge");
    }
    assert_eq!(name(Container::default().chain(&[token.cid; 9])), "TooLarge");
}
