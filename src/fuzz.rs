//! The fuzz targets: one for each parser of our own. A target may return anything, and must not panic or hang.

type Target = fn(&[u8]);

/// Each target's name, its function, and valid inputs to start from.
pub const TARGETS: &[(&str, Target, &[&[u8]])] = &[
    ("authorization", crate::auth::fuzz::authorization, &[
        b"/b/k?acl\nauthorization: AWS4-HMAC-SHA256 Credential=KEY/19700101/r/s3/aws4_request, SignedHeaders=host;x-amz-date, Signature=00\nx-amz-date: 19700101T000000Z\nx-amz-content-sha256: UNSIGNED-PAYLOAD",
        b"/b/k\nauthorization: AWS KEY:c2ln\ndate: Thu, 01 Jan 1970 00:00:00 +0000",
        b"/b/k?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=KEY/19700101/r/s3/aws4_request&X-Amz-Date=19700101T000000Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=00",
        b"/b/k?AWSAccessKeyId=KEY&Expires=60&Signature=a+b&x-amz-security-token=AQID",
    ]),
    ("chunks", crate::auth::fuzz::chunks, &[b"\x043;chunk-signature=00\r\nabc\r\n0\r\n\r\n", b"\x093\r\nabc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n"]),
    ("ranges", ranges, &[b"bytes=0-9", b"bytes=-5", b"bytes=18446744073709551615-", b"Sun, 06 Nov 1994 08:49:37 +0100"]),
    ("forms", crate::wire::fuzz::form, &[b"\x10--b\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\n${filename}\r\n--b\r\nContent-Disposition: form-data; name=file; filename=\"a\\\"b\"\r\n\r\ndata\r\n--b--\r\n"]),
    ("form-policies", crate::auth::fuzz::form_policy, &[br#"{"expiration":"2030-01-01T00:00:00Z","conditions":[{"bucket":"b"},["starts-with","$key","\$"],["content-length-range",1,"9"],]}"#]),
    ("policies", policies, &[br#"{"Version":"2012-10-17","Statement":[{"Effect":"Deny","Principal":{"AWS":"arn:aws:iam::111111111111:user/a"},"Action":"s3:Get*","Resource":"arn:aws:s3:::b/${aws:username,'x'}/?*","Condition":{"ForAnyValue:ArnLike":{"aws:SourceArn":"arn:*:s3:::b"},"DateLessThan":{"aws:CurrentTime":"2030-01"},"IpAddress":{"aws:SourceIp":"10.0.0.0/8"}}}]}"#]),
    ("escaped-names", crate::backend::posix::fuzz_names, &[b"ka%2F%2Fb", b"a//../.bucketgate"]),
    ("records", crate::backend::fuzz_record, &[b"\x01\x05\x02\x00\x04\x00aaaaaaaaaaaaaaaa\x03\x01\x09\x01\x05\x00\x0d\x01v"]),
    ("dime", crate::wire::fuzz::dime, &[b"\x07\x0c\x20\0\0\0\0\0\x01\0\0\0\x02u\0\0\0ab\0\0\x09\x10\0\0\0\0\0\0\0\0\0\x04data\x0a\0\0\0\0\0\0\0\0\0\0\x01z\0\0\0"]),
    ("soap", crate::wire::fuzz::soap, &[b"<e:Envelope><e:Body><CopyObject><Bucket>b</Bucket><Metadata><Name>a</Name><Value>&lt;</Value></Metadata><Data>aGE=</Data><IfModifiedSince>2006-03-01T12:00:00Z</IfModifiedSince><AccessControlList><Grant><Grantee><ID>i</ID></Grantee><Permission>READ</Permission></Grant></AccessControlList></CopyObject></e:Body></e:Envelope>"]),
    ("announces", crate::wire::fuzz::announce, &[b"/.announce/b/k%2F?info_hash=%FFaaaaaaaaaaaaaaaaaaa&peer_id=bbbbbbbbbbbbbbbbbbbb&port=1&numwant=3"]),
    ("peers", crate::wire::fuzz::peer, &[b"\0\0\0\0\0\0\0\x01\x02\0\0\0\x0d\x06\0\0\0\x01\0\0\0\0\0\0\x40\0"]),
    ("answers", crate::outbound::fuzz, &[
        b"\x02HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nA: b\r\n c\r\n\r\n3;x=y\r\nabc\r\n0\r\nT: u\r\n\r\n",
        b"\x09HTTP/1.1 206 Partial\r\nContent-Length: 2\r\nConnection: a, close\r\n\r\nabc",
        b"\0HTTP/1.0 404 \r\n\r\nabc",
    ]),
    #[cfg(all(feature = "select", feature = "parquet"))]
    ("parquet-pages", crate::select::fuzz_pages, &[
        b"\x10\x03\xfe\x02\x01",
        b"\0\x20\x01\x03\x02\x01\x01\x02\0\0\0\x20\x01\x03\x04\0\0ab",
        b"\0\x02\0\0\0ab\x01\0\0\0c",
    ]),
    #[cfg(feature = "select")]
    ("select", crate::select::fuzz, &[
        b"select upper(s._1) || 'x', substring(_2 from -1 for 3), cast(_2 as int) % 2 from s3object s where _1 not like 'a!%_%' escape '!' and _2 between 1 and 9.5\nb,2\n\"c\"\"\",3\r\n",
        b"select sum(s.a[0]), max(date_add(day, 1, to_timestamp(s.t))), count(*) from s3object[*].r[*] s where s.b is not missing limit 1\n{\"x\":\"]\",\"r\":[{\"a\":[1],\"b\":null,\"t\":\"2020T\"}]}",
    ]),
];

fn ranges(input: &[u8]) {
    use crate::model::{condition::ByteRange, time};
    let text = String::from_utf8_lossy(input);
    for size in [0, 1, 10, u64::MAX] {
        if let Some(range) = ByteRange::parse(&text).and_then(|range| range.resolve(size).ok()) {
            assert!(range.start < range.end && range.end <= size);
        }
    }
    let _ = (time::parse_http_date(&text), time::parse_w3c_date(&text), time::parse_compact_date(&text));
}

fn policies(input: &[u8]) {
    use crate::policy::{Key, Kind, Policy, Request, Who};
    let text = String::from_utf8_lossy(input);
    if let Ok(policy) = Policy::compile(&text, Kind::guess(&text)) {
        let facts = vec![(Key::UserName, "é".to_owned()), (Key::SourceArn, "arn:aws:s3:::b".to_owned())];
        let who = Who { arn: Some("arn:aws:iam::111111111111:user/a"), ..Who::default() };
        policy.denial(&Request {
            who: &who,
            action: crate::model::action::Action::GET_OBJECT,
            resource: "arn:aws:s3:::b/é/k",
            facts: &facts,
        });
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_target_panics_on_its_seeds_or_on_small_changes_to_them() {
        let mut random = fastrand::Rng::with_seed(1);
        for (_, target, seeds) in super::TARGETS {
            for seed in *seeds {
                (0..=seed.len()).for_each(|length| target(&seed[..length]));
                for _ in 0..200 {
                    let mut input = seed.to_vec();
                    input[random.usize(..seed.len())] = random.u8(..);
                    target(&input);
                }
            }
        }
    }
}
