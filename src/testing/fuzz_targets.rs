//! What each fuzz target does with its input. Each says whether the input got past the parser.
//! The `fuzz` crate reaches them through `internals`. Start reading at [`TARGETS`].

#![allow(clippy::unwrap_used, reason = "a panic is how a fuzz target reports a bug")]

use std::{
    borrow::Cow,
    collections::BTreeMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use crate::{
    acl::{
        Action, BARRED, CAPTAIN, COLLECTION_PREFIXES, CREW, Question, SectionRules, SectionView,
        Truth, View, decide,
        fact::Settings,
        identity::{AccountClaims, ClaimProof, Identity},
        pattern::Pattern,
        record::{Rule, RuleEffect},
        sync::RepoSync,
    },
    audit,
    audit::LineHashChain,
    proto::{
        Cid, Did, Timestamp,
        block::{cid_of, read_car, sha256},
        data,
        document::DidDocument,
        frame::{PeekedFrame, RepoFrame},
        jwt::Jwt,
        key::{PublicKey, SigningKey},
        mst::{BlockSource, TreeEditor, TreeEntry, TreeError, TreeProver, TreeWalk},
    },
    spaces::format::{archive, binding::SpaceBinding},
    ucan::{PolicyBudget, UcanContainer, UcanPolicy, UcanVerifier},
    verify::verify_frame,
};

/// A function that takes a fuzzer's input, and says whether the input got past the parser.
pub type FuzzTarget = fn(&[u8]) -> bool;

/// Every fuzz target, by name.
pub const TARGETS: [(&str, FuzzTarget); 9] = [
    ("frames", frames),
    ("trees", trees),
    ("records", records),
    ("patterns", patterns),
    ("tokens", tokens),
    ("exports", exports),
    ("ucans", ucans),
    ("policies", policies),
    ("archives", archives),
];

/// The account that signs the seeds, with a key made from this text.
pub const OWNER: &str = "did:web:owner.test";
pub const SUBJECT: &str = "did:web:subject.test";
const NOW: Timestamp = Timestamp::from_micros(4_000_000_000_000_000);

static OWNER_DID: LazyLock<Did> = LazyLock::new(|| OWNER.parse().unwrap());
static OWNER_KEY: LazyLock<PublicKey> =
    LazyLock::new(|| SigningKey::from_bytes(&sha256(OWNER.as_bytes())).unwrap().public());

/// Whatever a frame claims, each change that it is taken to make is in the signed tree.
fn frames(input: &[u8]) -> bool {
    let peeked = PeekedFrame::peek(input).is_ok();
    let Ok(frame) = RepoFrame::decode(input) else { return peeked };
    let Ok(signed) = verify_frame(&frame, &OWNER_DID, &Default::default(), &OWNER_KEY, NOW) else {
        return peeked;
    };

    if let Ok(Some(step)) = signed.step {
        let mut prover = TreeProver::new(&step.evidence, signed.commit.data);
        for change in step.changes {
            let proven = prover.prove(change.path.as_str().as_bytes(), &mut Vec::new());
            assert_eq!(proven.unwrap(), change.cid);
        }
    }
    true
}

/// Blocks that no hash protects, so that a changed node is still read, and a tree can be cyclic.
struct UncheckedBlocks(BTreeMap<Cid, Vec<u8>>);

impl BlockSource for UncheckedBlocks {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError> {
        self.0.get(cid).map(Cow::from).ok_or_else(|| TreeError::Missing(Box::new(*cid)))
    }
}

/// An archive whose root is a tree. A walk gives its keys in order, and each can be proven.
fn trees(input: &[u8]) -> bool {
    use futures_util::{FutureExt, StreamExt};
    drop(read_car(input));
    let Some(Ok(car)) = iroh_car::CarReader::new(input).now_or_never() else { return false };
    let Some(root) = car.header().roots().first().copied() else { return false };
    let blocks = car.stream().filter_map(async |block| block.ok()).collect();
    let blocks = UncheckedBlocks(blocks.now_or_never().unwrap());
    let Ok(mut walk) = TreeWalk::new(&blocks, root, &COLLECTION_PREFIXES) else { return false };

    let mut prover = TreeProver::new(&blocks, root);
    let mut last = Vec::new();
    while let Ok(Some(TreeEntry { key, value: cid })) = walk.next_record() {
        assert!(key > last);
        assert_eq!(prover.prove(&key, &mut Vec::new()).unwrap(), Some(cid));
        last = key;
    }

    let edit = || {
        let mut tree = TreeEditor::open(&blocks, root)?;
        tree.set(&last, None)?;
        tree.set(format!("{CREW}/{}", input.len()).as_bytes(), Some(cid_of(input)))?;
        tree.finish(&mut |_, _| ())
    };
    edit().is_ok()
}

/// A resolved identity that claims `handle`.
fn identity(handle: &str, handle_proof: ClaimProof) -> Identity {
    Identity {
        document: ClaimProof::Holds,
        handle: handle.parse().ok(),
        handle_proof,
        ..Identity::default()
    }
}

/// Whether the subject may write, in a declared hold with just this rule besides.
fn admitted(rule: Rule, identity: Identity) -> bool {
    let repo: &Did = &OWNER_DID;
    let subject: Did = SUBJECT.parse().unwrap();
    let declared = Rule::read(repo, "io.atcr.hold/team".parse().unwrap(), b"\xa0");
    let mut rules = Box::<SectionRules>::default();
    for rule in [declared, rule] {
        rules.set(&rule.path.clone(), Some(Arc::new(rule)));
    }

    let sync = RepoSync { read: true, confirmed_at: NOW, ..RepoSync::default() };
    let mut view = View { settings: Settings::new(Duration::from_secs(60)), ..View::default() };
    view.repos
        .insert(repo.clone(), SectionView { sync, rules: Some(rules), ..SectionView::default() });
    view.identities.insert(subject.clone(), identity);

    let hold = format!("at://{repo}/io.atcr.hold/team").parse().unwrap();
    let question = Question { hold, subject: Some(subject), action: Action::Write };
    decide(&view, &question, NOW).reason.allows()
}

/// A faulty grant admits nobody, and a bar is a bar whatever is in it.
fn records(input: &[u8]) -> bool {
    for collection in [CREW, BARRED, CAPTAIN] {
        let rule = Rule::read(&OWNER_DID, format!("{collection}/self").parse().unwrap(), input);
        assert_eq!(rule.effect == RuleEffect::Bar, collection == BARRED);
        let could_admit = collection == CREW && rule.faults.is_empty();
        assert!(!admitted(rule, identity("a.example.com", ClaimProof::Holds)) || could_admit);
    }

    let _ = SpaceBinding::fault(&OWNER_DID, input);
    let json = data::record_to_json(input);
    if let Some(json) = &json {
        drop(DidDocument::read(json, &OWNER_DID));
    }
    json.is_some_and(|json| data::from_json(json).is_ok())
}

/// A handle, then an entry on each line. The index finds just what the pattern itself admits.
fn patterns(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Some((handle, entries)) = text.split_once('\n') else { return false };
    let entries = Vec::from_iter(entries.split('\n').take(20));
    let pattern = Pattern::parse(entries.iter().copied().map(Some));
    let record = serde_json::json!({ "memberPattern": entries, "role": "write" });
    let record = serde_ipld_dagcbor::to_vec(&record).unwrap();
    let rule = Rule::read(&OWNER_DID, format!("{CREW}/a").parse().unwrap(), &record);

    let verified = identity(handle, ClaimProof::Holds);
    let claimed = identity(handle, ClaimProof::default());
    let verified_claims = AccountClaims::of(Some(&verified), NOW);
    let claims = AccountClaims::of(Some(&claimed), NOW);
    assert!(!pattern.mentions_handles() || pattern.admits(&claims) != Truth::Yes);
    if pattern.unreadable {
        assert_ne!(pattern.bars(&verified_claims), Truth::No);
        return false;
    }

    let admits = pattern.admits(&verified_claims) == Truth::Yes;
    assert_eq!(admitted(rule, verified), admits);
    true
}

/// Reads the input as a token, and as a header, claims and signature on three lines that are then
/// encoded. Only the seeds' claims were ever signed.
fn tokens(input: &[u8]) -> bool {
    let parts = input.splitn(3, |byte| *byte == b'\n');
    let encoded = Vec::from_iter(parts.map(|part| data_encoding::BASE64URL_NOPAD.encode(part)));
    let read = |token: &str| {
        let Ok(jwt) = Jwt::parse(token) else { return false };
        let _ = (jwt.claims.expires().to_string(), jwt.claims.not_before());
        if jwt.is_signed_by(&OWNER_KEY) {
            assert_eq!((jwt.claims.iss.as_str(), jwt.claims.aud.as_str()), (OWNER, SUBJECT));
        }
        true
    };
    read(&String::from_utf8_lossy(input)) | read(&encoded.join("."))
}

/// Verifies the input as an export: as it is, and with each line sealed again, as a forger would.
fn exports(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let mut chain = LineHashChain::default();
    let object =
        |line: &str| format!("{}}}", line.rsplit_once(",\"chain\"").unwrap_or((line, "")).0);
    let sealed = String::from_iter(text.lines().map(|line| chain.seal(object(line)) + "\n"));
    audit::verify_export(input, None).is_ok()
        | audit::verify_export(sealed.as_bytes(), None).is_ok()
}

/// The input is a container. It reads the same when written again, and the owner signed only the
/// seeds' command.
fn ucans(input: &[u8]) -> bool {
    let Ok(container) = UcanContainer::parse(input) else { return false };
    for token in &container.delegations {
        assert!(token.envelope.cids().count() <= 2);
        if token.envelope.is_signed_by(&UcanVerifier::Ecdsa(OWNER_KEY.clone())) {
            assert_eq!(
                (token.command.as_str(), token.envelope.issuer.as_str()),
                ("/hold/blob", OWNER)
            );
        }
    }

    for token in &container.invocations {
        let Ok(chain) = container.chain(&token.proofs) else { continue };
        if token
            .require_allowed(&token.envelope.issuer, &chain, NOW, &mut PolicyBudget::default())
            .is_ok()
        {
            assert_eq!(
                chain.first().map_or(&token.envelope, |root| &root.envelope).issuer,
                token.subject
            );
        }
    }

    drop(container.chains());
    assert_eq!(UcanContainer::parse(container.text().as_bytes()).unwrap().text(), container.text());
    true
}

/// The input is a statement and arguments, in JSON. The statement and its negation never both hold.
fn policies(input: &[u8]) -> bool {
    let Ok((statement, args)) =
        serde_json::from_slice::<(serde_json::Value, serde_json::Value)>(input)
    else {
        return false;
    };
    let args = serde_json::from_value(args).unwrap();

    let holds = |policy| {
        Some(
            UcanPolicy::from_json(&policy)
                .ok()?
                .require(&args, &mut PolicyBudget::default())
                .is_ok(),
        )
    };
    let both = [
        holds(serde_json::json!([["and", [statement]]])),
        holds(serde_json::json!([["not", statement]])),
    ];
    assert_ne!(both, [Some(true); 2]);
    both[0].is_some()
}

/// The input is a space's repo. The records that are taken are in order, and add up to its commit.
fn archives(input: &[u8]) -> bool {
    let Ok(mut archive) = archive::read(input) else { return false };
    assert!(archive.records.is_sorted_by(|a, b| a.0 < b.0));
    assert_eq!(archive.hash.digest(), archive.commit.data);

    for (path, record) in &archive.records {
        archive.hash.remove(path, &cid_of(record));
    }
    assert_eq!(archive.hash, Default::default());
    assert!(archive.records.iter().all(|(path, _)| path.space().is_none()));
    true
}
