use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::*;
use crate::catalog::{BucketSettings, Origin};
use crate::model::acl::{AclRequest, Canned, PublicAccessBlock};
use crate::model::identity::Account;
use crate::policy::{Key, Kind, NamedPolicy};

const OWNER: AccountId = AccountId(111_111_111_111);
const OTHER: AccountId = AccountId(222_222_222_222);

fn statement(effects: &'static [&'static str], with_principal: bool) -> impl Strategy<Value = Value> {
    let principals =
        ["*".to_owned(), OWNER.arn(None), OTHER.arn(None), OWNER.arn(Some("u")), OTHER.arn(Some("u"))];
    let conditions = [
        json!({}),
        json!({}),
        json!({"Bool": {"aws:SecureTransport": "true"}}),
        json!({"NotIpAddress": {"aws:SourceIp": "192.0.2.0/24"}}),
        json!({"StringLikeIfExists": {"aws:username": "u*"}}),
    ];
    let actions = (
        select(&["Action", "NotAction"][..]),
        select(&["s3:*", "s3:Get*", "s3:PutObject", "s3:ListBucket"][..]),
    );
    let resources = (
        select(&["Resource", "NotResource"][..]),
        select(&["b", "b/*", "b/a*", "b/${aws:username}", "*"][..]),
    );
    let principal = (any::<bool>(), select(principals.to_vec()));
    (select(effects), actions, resources, principal, select(conditions.to_vec())).prop_map(
        move |(effect, action, resource, (negated, principal), condition)| {
            let arn = format!("arn:aws:s3:::{}", resource.1);
            let mut statement =
                json!({"Effect": effect, action.0: action.1, resource.0: arn, "Condition": condition});
            if with_principal {
                statement[if negated && effect == "Deny" { "NotPrincipal" } else { "Principal" }] =
                    json!({"AWS": principal});
            }
            statement
        },
    )
}

fn statements(with_principal: bool) -> impl Strategy<Value = Vec<Value>> {
    proptest::collection::vec(statement(&["Allow", "Allow", "Allow", "Deny"], with_principal), 1..5)
}

/// The decision for every caller, request and state of the bucket, under these two policies.
fn decisions(of_bucket: &[Value], of_user: &[Value]) -> Vec<bool> {
    let compile = |statements, kind| {
        Arc::new(
            Policy::compile(&json!({"Version": "2012-10-17", "Statement": statements}).to_string(), kind)
                .unwrap(),
        )
    };
    let (policy, own) = (compile(of_bucket, Kind::Bucket(Some("b"))), compile(of_user, Kind::Identity));
    let mut callers = vec![None];
    for account in [OWNER, OTHER].map(|id| Arc::new(Account::new("a", id))) {
        let user = Identity::user(
            account.clone(),
            "u",
            vec![NamedPolicy { name: "p".into(), policy: own.clone() }],
            Default::default(),
        );
        let session = Identity { session_policy: Some(own.clone()), ..Identity::root(account.clone()) };
        callers.extend([Identity::root(account), user, session].map(|identity| Some(Arc::new(identity))));
    }
    let public = Attributes {
        acl: AclRequest::Canned(Canned::PublicRead).expand(OWNER, OWNER),
        ..Attributes::default()
    };
    let foreign = Attributes { owner: Some(OTHER), ..Attributes::default() };
    let asked = [
        (Action::LIST_BUCKET, None, Subject::Nothing),
        (Action::PUT_OBJECT, Some("u"), Subject::Nothing),
        (Action::GET_OBJECT, Some("a"), Subject::Nothing),
        (Action::GET_OBJECT, Some("u"), Subject::Object(&public)),
        (Action::GET_OBJECT, Some("a"), Subject::Object(&foreign)),
    ];
    let mut answers = Vec::new();
    for (block, secure) in [(None, "true"), (Some(PublicAccessBlock::ALL), "false")] {
        let bucket = Bucket {
            name: BucketName::new("b").unwrap(),
            backend: "".into(),
            source: "".into(),
            owner: OWNER,
            origin: Origin::Found,
            read_only: false,
            remote: false,
            cached: false,
            created: None,
            membership: None,
            settings: Arc::new(BucketSettings { public_access_block: block, ..BucketSettings::default() }),
            policy: None,
            audit_policy: None,
        };
        let request =
            &vec![(Key::SecureTransport, secure.to_owned()), (Key::SourceIp, "192.0.2.1".to_owned())];
        for (caller, (action, key, subject)) in
            callers.iter().flat_map(|caller| asked.map(|asked| (caller.as_ref(), asked)))
        {
            let (path, bucket, policy) = (("b", key), Some(&bucket), Some(&*policy));
            answers.push(
                decide(&Question {
                    caller,
                    action,
                    path,
                    bucket,
                    policy,
                    subject,
                    request,
                    offers_to_pay: false,
                    ignores_tags: false,
                })
                .is_allowed(),
            );
        }
    }
    answers
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn adding_a_deny_never_grants(
        of_bucket in statements(true),
        of_user in statements(false),
        bucket_deny in statement(&["Deny"], true),
        user_deny in statement(&["Deny"], false),
    ) {
        let before = decisions(&of_bucket, &of_user);
        let with = |statements: &[Value], deny| [statements, &[deny]].concat();
        for after in [decisions(&with(&of_bucket, bucket_deny), &of_user), decisions(&of_bucket, &with(&of_user, user_deny))] {
            prop_assert!(before.iter().zip(after).all(|(before, after)| *before || !after));
        }
    }

    #[test]
    fn the_order_of_statements_never_matters(
        (of_bucket, shuffled_bucket) in statements(true).prop_flat_map(|list| (Just(list.clone()), Just(list).prop_shuffle())),
        (of_user, shuffled_user) in statements(false).prop_flat_map(|list| (Just(list.clone()), Just(list).prop_shuffle())),
    ) {
        prop_assert_eq!(decisions(&of_bucket, &of_user), decisions(&shuffled_bucket, &shuffled_user));
    }
}
