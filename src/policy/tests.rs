use proptest::prelude::*;

use super::pattern::Syntax;
use super::*;

fn facts(pairs: &[(&str, &str)]) -> Vec<(Key, String)> {
    pairs.iter().map(|(key, value)| (Key::parse(key).unwrap(), (*value).to_owned())).collect()
}

/// `sent` are the request's values for the key; none means that it lacks the key.
fn holds(operator: &str, listed: &[&str], sent: &[&str]) -> bool {
    let listed = listed.iter().map(|value| (*value).to_owned()).collect();
    let mut pairs: Vec<_> = sent.iter().map(|value| ("s3:prefix", *value)).collect();
    pairs.push(("aws:username", "Ann*"));
    Condition::parse(operator, "s3:prefix", listed, true).unwrap().holds(&facts(&pairs))
}

/// Operator, its negation, the policy's value, a value that matches and one that does not.
const OPERATORS: [(&str, Option<&str>, &str, &str, &str); 24] = [
    ("StringEquals", Some("StringNotEquals"), "a*", "a*", "ab"),
    ("StringEquals", None, "home/${aws:username}", "home/Ann*", "home/Anna"),
    ("StringEqualsIgnoreCase", Some("StringNotEqualsIgnoreCase"), "Ä${aws:username}", "äANN*", "äann"),
    ("StringLike", Some("StringNotLike"), "a?c*", "aécd", "ac"),
    ("StringLike", None, "${aws:username}/*", "Ann*/x", "Anna/x"),
    ("StringLike", None, "${aws:userid, 'nobody'}/${*}${?}${$}", "nobody/*?$", "nobody/ab$"),
    ("NumericEquals", Some("NumericNotEquals"), "10", "10.0", "ten"),
    ("NumericLessThan", None, "10", "9", "10"),
    ("NumericLessThanEquals", None, "10", "10", "11"),
    ("NumericGreaterThan", None, "1.2", "1.3", "1.2"),
    ("NumericGreaterThanEquals", None, "10", "10", "9"),
    ("DateEquals", Some("DateNotEquals"), "2020-01-01T01:00:00+01:00", "1577836800", "1577836801"),
    ("DateLessThan", None, "2020-01-01", "2019-12-31T23:59:59Z", "2020-01-01T00:00Z"),
    ("DateLessThanEquals", None, "1577836800", "2020-01-01T00:00:00Z", "2020-01-01T00:00:01Z"),
    ("DateGreaterThan", None, "2020-01", "2020-01-02", "2020-01-01"),
    ("DateGreaterThanEquals", None, "2020-01-01", "2020-01-01", "2019-12-31"),
    ("Bool", None, "true", "True", "false"),
    ("BinaryEquals", None, "aGk=", "aGk=", "aG8="),
    ("IpAddress", Some("NotIpAddress"), "192.0.2.0/24", "::ffff:192.0.2.7", "192.0.3.7"),
    ("IpAddress", None, "2001:db8::/32", "2001:db8::1", "2001:db9::1"),
    ("IpAddress", None, "192.0.2.1", "192.0.2.1", "192.0.2.2"),
    (
        "ArnEquals",
        Some("ArnNotEquals"),
        "arn:aws:iam::1:user/*",
        "arn:aws:iam::1:user/a:b",
        "arn:aws:iam::2:user/a",
    ),
    ("ArnLike", Some("ArnNotLike"), "arn:aws:*::1:x", "arn:aws:iam::1:x", "arn:aws:iam:r:2::1:x"),
    ("ArnLike", None, "*", "arn:aws:s3:::b", "b"),
];

#[test]
fn each_operator_follows_iams_rules_for_present_and_missing_keys() {
    for (operator, negation, listed, good, bad) in OPERATORS {
        for (name, positive) in [(Some(operator), true), (negation, false)] {
            let Some(name) = name else { continue };
            let (good, bad) = if positive { (good, bad) } else { (bad, good) };
            let requests: [&[&str]; 4] = [&[good], &[bad], &[], &[good, bad]];
            let outcomes = |name: &str| requests.map(|sent| holds(name, &[listed], sent));
            assert_eq!(outcomes(name), [true, false, !positive, positive], "{name} {listed}");
            assert_eq!(
                outcomes(&format!("{name}IfExists")),
                [true, false, true, positive],
                "{name} {listed}"
            );
            assert_eq!(
                outcomes(&format!("ForAllValues:{name}")),
                [true, false, true, false],
                "{name} {listed}"
            );
            assert_eq!(
                outcomes(&format!("ForAnyValue:{name}")),
                [true, false, false, true],
                "{name} {listed}"
            );
        }
    }
}

#[test]
fn null_asks_only_whether_the_key_is_there() {
    let outcomes = |value| [holds("Null", &[value], &[]), holds("Null", &[value], &[""])];
    assert_eq!([outcomes("true"), outcomes("false")], [[true, false], [false, true]]);
}

#[test]
fn a_negation_needs_every_listed_value_to_differ() {
    assert!(holds("StringEquals", &["a", "b"], &["b"]));
    assert!(!holds("StringNotEquals", &["a", "b"], &["b"]));
}

#[test]
fn a_variable_without_a_value_matches_nothing() {
    assert!(!holds("StringLike", &["${aws:userid}*"], &["x"]));
    assert!(holds("StringNotLike", &["${aws:userid}*"], &["x"]));
}

#[test]
fn an_error_names_the_element_and_its_line() {
    let text = r#"{"Statement": [
        {"Effect": "Allow", "Action": "s3:*", "Resource": "*"},
        {"Effect": "Deny", "Resource": "*",
         "Action": ["s3:GetObject",
                    "s3:Fly"]}]}"#;
    let error = Policy::compile(text, Kind::Identity).unwrap_err();
    assert_eq!(
        (error.line, error.to_string().as_str()),
        (5, "Policy has invalid action s3:Fly (at Statement[1].Action[1])")
    );
}

fn glob(pattern: &str, text: &str) -> bool {
    Pattern::parse(pattern, Syntax { wildcards: true, variables: false }).unwrap().matches(text, &Vec::new())
}

/// A matcher that backtracks to every star would not finish this.
#[test]
fn many_stars_do_not_explode() {
    assert!(!glob(&format!("{}b", "*a".repeat(500)), &"a".repeat(1024)));
}

fn reference(pattern: &[char], text: &[char]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        (['*', rest @ ..], _) => (0..=text.len()).any(|skip| reference(rest, &text[skip..])),
        ([wanted, rest @ ..], [first, more @ ..]) => {
            (*wanted == '?' || wanted == first) && reference(rest, more)
        }
        _ => false,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn wildcards_agree_with_the_obvious_matcher(pattern in "[aé*?]{0,7}", text in "[aé]{0,8}") {
        let chars = |text: &str| text.chars().collect::<Vec<_>>();
        prop_assert_eq!(glob(&pattern, &text), reference(&chars(&pattern), &chars(&text)));
    }
}
