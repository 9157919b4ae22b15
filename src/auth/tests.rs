//! Amazon's published examples: the 2009 developer guide's for Version 2, the API reference's for Version 4.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method};

use super::*;
use crate::catalog::Catalog;
use crate::model::identity::{KeyPair, Secret};
use crate::model::stream::{ByteStream, collect};

const V2: (&str, &str) = ("0PN5J17HBGZHT7JJ3X82", "uV3F3YluFJax1cknvbcGwgjvx4QpvB+leU8dUj2o");
const V4: (&str, &str) = ("AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY");
const V4_TIME: &str = "2013-05-24T00:00:00Z";

/// `request` is a request line and headers, one to a line.
fn verify(key: (&str, &str), now: &str, bucket: Option<&str>, request: &str) -> Result<Proof> {
    let state = tempfile::tempdir().unwrap();
    let key = KeyPair { access_key: key.0.into(), secret_key: Secret::new(key.1.into()) };
    let config = Arc::new(Config::for_directory(state.path().into(), state.path().into(), key, false));
    let catalog = Catalog::open(config.clone(), None).unwrap().snapshot();
    let mut lines = request.lines().map(str::trim);
    let (method, target) = lines.next().unwrap().split_once(' ').unwrap();
    let header = |line: &str| {
        line.split_once(": ")
            .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
    };
    let headers: HeaderMap = lines.filter_map(header).collect();
    let method: Method = method.parse().unwrap();
    let head =
        Head::new(&method, target, headers.get("host").map_or("", |host| host.to_str().unwrap()), &headers)?;
    Verifier { config: &config, catalog: &catalog, now: now.parse().unwrap(), sts_body: None }
        .verify(&head, bucket)
}

#[test]
fn version_2_examples_verify_and_fail_once_changed() {
    let smith = Some("johnsmith");
    // Our copy of the guide confuses O with 0 in three signatures; these are botocore's.
    let examples = [
        (smith, "2007-03-27T19:36:42Z", "xXjDGYUmKxnwqr5KXNPGldn5LbA=", "GET /photos/puppy.jpg"),
        (
            smith,
            "2007-03-27T21:15:45Z",
            "hcicpDDvL9SsO6AkvxqmIWkmOuQ=",
            "PUT /photos/puppy.jpg\nContent-Type: image/jpeg",
        ),
        (
            smith,
            "2007-03-27T19:42:41Z",
            "jsRt/rhG+Vtp88HrYL706QhE4w4=",
            "GET /?prefix=photos&max-keys=50&marker=puppy",
        ),
        (smith, "2007-03-27T19:44:46Z", "thdUi9VAkzhkniLj96JIrOPGi0g=", "GET /?acl"),
        (
            None,
            "2007-03-27T21:20:27Z",
            "k3nL7gH3+PadhTEVn5Ip83xlYzk=",
            "DELETE /johnsmith/photos/puppy.jpg\nx-amz-date: Tue, 27 Mar 2007 21:20:26 +0000",
        ),
        (
            Some("static.johnsmith.net"),
            "2007-03-27T21:06:08Z",
            "C0FlOtU8Ylb9KDTpZqYkZPX91iI=",
            "PUT /db-backup.dat.gz
             x-amz-acl: public-read
             content-type: application/x-download
             Content-MD5: 4gJE4saaMU4BqNR0kLY+lw==
             X-Amz-Meta-ReviewedBy: joe@johnsmith.net
             X-Amz-Meta-ReviewedBy: jane@johnsmith.net
             X-Amz-Meta-FileChecksum: 0x02661779
             X-Amz-Meta-ChecksumAlgorithm: crc32
             Content-Encoding: gzip",
        ),
        (None, "2007-03-28T01:29:59Z", "Db+gepJSUbZKwpx1FR0DLtEYoZA=", "GET /"),
        (
            None,
            "2007-03-28T01:49:49Z",
            "dxhSBHoI6eVSPcXJqEghlUzZMnY=",
            "GET /dictionary/fran%C3%A7ais/pr%c3%a9f%c3%a8re",
        ),
    ];
    for (bucket, now, signature, request) in examples {
        let date = now.parse::<Timestamp>().unwrap().strftime("%a, %d %b %Y %H:%M:%S +0000");
        let request = format!("{request}\nDate: {date}\nAuthorization: AWS {}:{signature}", V2.0);
        assert_accepts_only(V2, now, bucket, &request);
    }
    let query =
        "AWSAccessKeyId=0PN5J17HBGZHT7JJ3X82&Signature=rucSbH0yNEcP9oM2XNlouVI3BH4%3D&Expires=1175139620";
    assert_accepts_only(V2, "2007-03-29T03:40:20Z", smith, &format!("GET /photos/puppy.jpg?{query}"));
}

fn assert_accepts_only(key: (&str, &str), now: &str, bucket: Option<&str>, request: &str) {
    assert!(verify(key, now, bucket, request).unwrap().signer.is_some(), "{request}");
    let changed = verify(key, now, bucket, &request.replacen(" /", " /x", 1));
    assert_eq!(changed.err().map(|error| error.code()), Some(Code::SignatureDoesNotMatch), "{request}");
}

fn signed_v4(request: &str, signed_headers: &str, signature: &str) -> String {
    let credential = format!("{}/20130524/us-east-1/s3/aws4_request", V4.0);
    let authorization = format!(
        "AWS4-HMAC-SHA256 Credential={credential},SignedHeaders={signed_headers},Signature={signature}"
    );
    format!("{request}\nx-amz-date: 20130524T000000Z\nAuthorization: {authorization}")
}

#[test]
fn version_4_examples_verify_and_fail_once_changed() {
    let host = "Host: examplebucket.s3.amazonaws.com";
    let empty = format!("{host}\nx-amz-content-sha256: {}", sigv4::EMPTY_SHA256);
    let usual = "host;x-amz-content-sha256;x-amz-date";
    let examples = [
        signed_v4(
            &format!("GET /test.txt\nRange: bytes=0-9\n{empty}"),
            "host;range;x-amz-content-sha256;x-amz-date",
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41",
        ),
        signed_v4(
            &format!(
                "PUT /test$file.text\n{host}\nDate: Fri, 24 May 2013 00:00:00 GMT\nx-amz-storage-class: REDUCED_REDUNDANCY
                 x-amz-content-sha256: 44ce7dd67c959e0d3524ffac1771dfbba87d2b6b4b4e99e42034a8b803f8b072"
            ),
            "date;host;x-amz-content-sha256;x-amz-date;x-amz-storage-class",
            "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd",
        ),
        signed_v4(&format!("GET /?lifecycle\n{empty}"), usual, "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543"),
        signed_v4(
            &format!("GET /?max-keys=2&prefix=J\n{empty}"),
            usual,
            "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7",
        ),
        format!(
            "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400\
             &X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request&X-Amz-SignedHeaders=host\
             &X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404\n{host}"
        ),
    ];
    for request in examples {
        assert_accepts_only(V4, V4_TIME, None, &request);
    }
}

/// Hands a body over in pieces of a few bytes, so that every boundary is crossed.
struct Trickle(Bytes);

#[async_trait::async_trait]
impl ByteStream for Trickle {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(Some(self.0.split_to(self.0.len().min(7))).filter(|bytes| !bytes.is_empty()))
    }
}

async fn assert_decodes_only(request: &str, signatures: [&str; 3], trailer: &str) {
    let chunk =
        |size: usize, signature| format!("{size:x};chunk-signature={signature}\r\n{}", "a".repeat(size));
    let body = [chunk(65536, signatures[0]), chunk(1024, signatures[1]), chunk(0, signatures[2])]
        .join("\r\n")
        + trailer
        + "\r\n";
    let decode = async |body: String| {
        let rule = verify(V4, V4_TIME, None, request).unwrap().payload;
        collect(&mut Payload { wire: &mut Trickle(body.into()), rule }, usize::MAX)
            .await
            .map_err(|error| error.code())
    };
    assert_eq!(decode(body.clone()).await, Ok(vec![b'a'; 66560]));
    assert_eq!(decode(body.replacen("aaaaaaaa", "aaaaaaab", 1)).await, Err(Code::SignatureDoesNotMatch));
    assert_eq!(decode(body[..66000].to_owned()).await, Err(Code::IncompleteBody));
}

const CHUNKED_PUT: &str = "PUT /examplebucket/chunkObject.txt
    Host: s3.amazonaws.com
    x-amz-storage-class: REDUCED_REDUNDANCY
    Content-Encoding: aws-chunked
    x-amz-decoded-content-length: 66560
    x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD";

#[tokio::test]
async fn signed_chunks_example_decodes() {
    let request = signed_v4(
        &format!("{CHUNKED_PUT}\nContent-Length: 66824"),
        "content-encoding;content-length;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class",
        "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    );
    let signatures = [
        "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ];
    assert_decodes_only(&request, signatures, "").await;
}

#[tokio::test]
async fn signed_trailer_example_decodes() {
    let request = signed_v4(
        &format!("{CHUNKED_PUT}-TRAILER\nx-amz-trailer: x-amz-checksum-crc32c"),
        "content-encoding;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class;x-amz-trailer",
        "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    );
    let signatures = [
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    ];
    let trailer = "x-amz-checksum-crc32c:sOO8/Q==\r\n\
                   x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n";
    assert_decodes_only(&request, signatures, trailer).await;
}
