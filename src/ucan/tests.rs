use std::{io::Read, ops::Range};

use data_encoding::{BASE64, BASE64_NOPAD, BASE64URL_NOPAD};
use ipld_core::ipld;
use serde_json::{Value, json};

use super::*;
use crate::{
    proto::{data::Ipld, emit::to_cbor},
    testing::vectors::vector,
};

const NOW: Timestamp = Timestamp::from_seconds(2_000_000_000);

fn fixtures(name: &str) -> Option<Value> {
    Some(serde_json::from_str(&vector(&format!("ucan/{name}.json"))?).unwrap())
}

/// The items of a JSON array, which must not be empty.
fn items(list: &Value) -> &[Value] {
    let items = list.as_array().unwrap();
    assert!(!items.is_empty());
    items
}

/// A container of these tokens, with neither base 64 nor gzip.
fn raw_container(tokens: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    [b"@", &to_cbor(&ipld!({"ctn-v1": Vec::from_iter(tokens.into_iter().map(Ipld::Bytes))}))[..]]
        .concat()
}

/// The name of the error's variant, or `Ok`.
fn outcome_name<T>(outcome: Result<T>) -> String {
    match outcome {
        Ok(_) => "Ok".into(),
        Err(error) => format!("{error:?}").split(['(', ' ']).next().unwrap().into(),
    }
}

/// Checks the signatures and the chain of a container's first invocation.
fn validate(container: &UcanContainer, now: Timestamp) -> Result<()> {
    let invocation = &container.invocations[0];
    let chain = container.chain(&invocation.proofs)?;
    for envelope in chain.iter().map(|link| &link.envelope).chain([&invocation.envelope]) {
        if !envelope.is_signed_by(&UcanVerifier::of(&envelope.issuer).unwrap()) {
            return Err(UcanError::InvalidSignature(envelope.issuer.clone()));
        }
    }
    invocation.require_allowed(
        &invocation.envelope.issuer,
        &chain,
        now,
        &mut PolicyBudget::default(),
    )
}

fn evaluate_policy(policy: &Value, args: &Value) -> Result<()> {
    UcanPolicy::from_json(policy)?
        .require(&serde_json::from_value(args.clone()).unwrap(), &mut PolicyBudget::default())
}

#[test]
fn delegation_vectors() {
    let Some(file) = fixtures("delegation") else { return };
    let key = |name: &str| UcanSigner::parse(file["principals"][name].as_str().unwrap()).unwrap();
    for case in items(&file["valid"]) {
        let token = UcanContainer::parse(case["token"].as_str().unwrap().as_bytes())
            .unwrap()
            .delegations
            .remove(0);
        let UcanEnvelope { issuer, cid, bytes, .. } = &token.envelope;
        let expected = &case["envelope"]["payload"];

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
        assert!(token.envelope.is_signed_by(&UcanVerifier::of(issuer).unwrap()));
        assert_eq!((&key("bob").did, &key("carol").did), (issuer, &token.audience));
        assert_eq!(BASE64.encode(&key("bob").sign(&bytes[67..])), case["envelope"]["signature"]);
    }
}

#[test]
fn invocation_vectors() {
    let Some(file) = fixtures("invocation") else { return };
    for case in items(&file["valid"]).iter().chain(items(&file["invalid"])) {
        let tokens = case["proofs"].as_array().unwrap().iter().chain([&case["invocation"]]);
        let bytes = tokens.map(|token| {
            BASE64_NOPAD.decode(token["/"]["bytes"].as_str().unwrap().as_bytes()).unwrap()
        });
        let outcome = validate(
            &UcanContainer::parse(&raw_container(bytes)).unwrap(),
            Timestamp::from_seconds(case["time"].as_i64().unwrap()),
        );
        assert_eq!(
            outcome_name(outcome),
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
                assert_eq!(
                    outcome_name(evaluate_policy(policy, &case["args"])),
                    expected,
                    "{policy}"
                );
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
        assert_eq!(
            outcome_name(evaluate_policy(&items(case)[1..].into(), &args)),
            expected,
            "{case}"
        );
    }
}

#[test]
fn selectors_read_bytes_as_a_list_of_numbers() {
    let bytes =
        UcanPolicy::from_json(&json!([["==", ".b[1]", 7], ["==", ".b[1:]", [7, 8]]])).unwrap();
    bytes.require(&ipld!({"b": vec![6u8, 7, 8]}), &mut PolicyBudget::default()).unwrap();
}

#[test]
fn malformed_selectors_are_refused() {
    let args = json!({});
    for selector in ["", "a", "..", ".a..b", ".a.", ".a[", ".a[x]", ".a b", "[0]"] {
        assert_eq!(
            outcome_name(evaluate_policy(&json!(["==", selector, 1]), &args)),
            "Malformed",
            "{selector}"
        );
    }
}

#[test]
fn malformed_and_deep_statements_are_refused() {
    let args = json!({});
    let deep = (0..32).fold(json!(["==", ".", 1]), |inner, _| json!(["not", inner]));
    for statement in [json!(["<", ".a", "1"]), json!(["match", ".a", 1]), json!(["==", ".a"]), deep]
    {
        assert_eq!(outcome_name(evaluate_policy(&statement, &args)), "Malformed", "{statement}");
    }
}

#[test]
fn a_policy_that_takes_too_long_fails_even_under_not() {
    let each = json!(["and", vec![json!(["!=", ".", "x"]); 600]]);
    assert_eq!(
        outcome_name(evaluate_policy(
            &json!(["not", ["not", ["all", ".a", each]]]),
            &json!({"a": vec![0; 2_000]})
        )),
        "TooLarge"
    );
}

fn new_signer(key_type: KeyType) -> UcanSigner {
    UcanSigner::parse(&key_type.generate().unwrap()).unwrap()
}

/// A delegation with no policy and no expiry.
fn link(
    from: &UcanSigner,
    to: &UcanSigner,
    subject: Option<&UcanSigner>,
    command: &str,
) -> UcanToken<Delegation> {
    let delegation = Delegation {
        audience: to.did.clone(),
        subject: subject.map(|signer| signer.did.clone()),
        command: command.parse().unwrap(),
        policy: UcanPolicy::default(),
        expires: None,
        not_before: None,
        meta: None,
    };
    delegation.sign(from).unwrap()
}

#[test]
fn every_link_bounds_the_command_by_whole_segments() {
    let [root, middle, last] = KeyType::ALL.map(new_signer);
    let delegations =
        vec![link(&root, &middle, Some(&root), "/crew"), link(&middle, &last, None, "/")];
    let wallet =
        UcanWallet { key: last, held: UcanContainer { delegations, ..UcanContainer::default() } };
    let invoke = |command| {
        wallet.invoke(&root.did, vec![CommandCall { command, args: Default::default() }], NOW)
    };

    validate(&UcanContainer::parse(invoke("/crew/add").unwrap().as_bytes()).unwrap(), NOW).unwrap();
    assert_eq!(
        ["/crewmate", "/", "/Crew", "/crew/"].map(|command| outcome_name(invoke(command))),
        ["InvalidCommand", "InvalidCommand", "Malformed", "Malformed"]
    );
}

#[test]
fn a_link_that_is_no_powerline_may_not_widen_the_command() {
    let [root, middle, last] = KeyType::ALL.map(new_signer);
    let delegations =
        vec![link(&root, &middle, Some(&root), "/crew"), link(&middle, &last, Some(&root), "/")];
    let wallet =
        UcanWallet { key: last, held: UcanContainer { delegations, ..UcanContainer::default() } };

    let widened = wallet.invoke(
        &root.did,
        vec![CommandCall { command: "/crew/add", args: Default::default() }],
        NOW,
    );
    assert_eq!(outcome_name(widened), "InvalidCommand");
}

/// Where the signature lies in a token's bytes.
const SIGNATURE: Range<usize> = 3..67;

fn token_by(signer: &UcanSigner) -> UcanEnvelope {
    link(signer, signer, None, "/").envelope
}

fn with_signature(token: &UcanEnvelope, signature: &[u8]) -> UcanEnvelope {
    let mut bytes = token.bytes.clone();
    bytes[SIGNATURE].copy_from_slice(signature);
    UcanContainer::parse(&raw_container([bytes])).unwrap().delegations.remove(0).envelope
}

#[test]
fn a_token_in_another_spelling_of_cbor_is_refused() {
    for signer in KeyType::ALL.map(new_signer) {
        // The signature's length takes two bytes here, where one byte would do.
        let respelled = [b"\x82\x59\x00\x40", &token_by(&signer).bytes[SIGNATURE.start..]].concat();
        assert_eq!(outcome_name(UcanContainer::parse(&raw_container([respelled]))), "Malformed");
    }
}

#[test]
fn an_ed25519_signature_has_no_second_form() {
    let signer = new_signer(KeyType::Ed25519);
    let token = token_by(&signer);
    let mut signature = token.bytes[SIGNATURE].to_vec();
    assert!(KeyType::Ed25519.flip_signature(&signature).is_none());

    // Adding the group's order to S gives the same point, and must not verify.
    let order = data_encoding::HEXLOWER
        .decode(b"edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010")
        .unwrap();
    let mut carry = 0;
    for (byte, addend) in signature[32..].iter_mut().zip(order) {
        carry = (carry >> 8) + u16::from(*byte) + u16::from(addend);
        *byte = carry as u8;
    }
    assert!(
        !with_signature(&token, &signature).is_signed_by(&UcanVerifier::of(&signer.did).unwrap())
    );
}

#[test]
fn a_token_knows_each_cid_that_a_stranger_could_give_it() {
    for key_type in [KeyType::P256, KeyType::K256] {
        let signer = new_signer(key_type);
        let token = token_by(&signer);
        let flipped = key_type.flip_signature(&token.bytes[SIGNATURE]).unwrap();
        let twin = with_signature(&token, &flipped);

        assert!(twin.is_signed_by(&UcanVerifier::of(&signer.did).unwrap()));
        assert_ne!(twin.cid, token.cid);
        assert_eq!(twin.content_hash(), token.content_hash());
        assert_eq!(Vec::from_iter(twin.cids()), [twin.cid, token.cid]);
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    flate2::bufread::GzEncoder::new(bytes, Default::default()).read_to_end(&mut packed).unwrap();
    packed
}

#[test]
fn a_container_reads_the_same_in_each_form() {
    let token = token_by(&new_signer(KeyType::Ed25519));
    let plain = raw_container([token.bytes.clone(), token.bytes.clone()]).split_off(1);

    for (forms, body) in [("@BC", plain.clone()), ("MOP", gzip(&plain))] {
        let bodies = [
            body.clone(),
            (BASE64.encode(&body) + "\r\n").into(),
            BASE64URL_NOPAD.encode(&body).into(),
        ];
        for (form, body) in forms.bytes().zip(bodies) {
            let read = UcanContainer::parse(&[&[form], &body[..]].concat()).unwrap();
            let cids = Vec::from_iter(read.delegations.iter().map(|link| link.envelope.cid));
            assert_eq!(cids, [token.cid]);
        }
    }
}

#[test]
fn containers_tokens_and_chains_are_bounded() {
    let token = token_by(&new_signer(KeyType::Ed25519));

    for input in [
        [b"M", &gzip(&vec![0; 1 << 20])[..]].concat(),
        raw_container(vec![token.bytes; 129]),
        raw_container([vec![0; 17 << 10]]),
    ] {
        assert_eq!(outcome_name(UcanContainer::parse(&input)), "TooLarge");
    }
    assert_eq!(outcome_name(UcanContainer::default().chain(&[token.cid; 9])), "TooLarge");
}
