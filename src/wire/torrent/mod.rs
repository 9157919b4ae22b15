//! BitTorrent: the torrent file, the tracker (BEP 3, 7 and 23), and the seed.

pub(super) mod peer;

use std::net::{IpAddr, SocketAddr};

pub use self::peer::seed;
use super::rest::Call;
use super::{Body, Response, Scene};
use crate::backend::Want;
use crate::model::bencode::Bencode;
use crate::model::operation::Op;
use crate::model::{BucketName, Code, ObjectKey, Result, uri};
use crate::ops::torrent::{self, INTERVAL, InfoHash};
use crate::record::Record;

/// The object is named in the tracker's URL, so any gateway can take up its torrent. No bucket has this name.
const TRACKER: &str = "/.announce/";
const MAX_PEERS: usize = 50;

fn answer(content_type: &str, value: &Bencode<'_>) -> Response {
    let mut response = Response::text(200, content_type, String::new());
    response.body = Body::Bytes(value.encode().into());
    response
}

/// GetObjectTorrent
pub(super) async fn file(call: &Call<'_>) -> Result<Response> {
    let (permit, _) = call.object(Want::default()).await?;
    if permit.version.is_some() {
        return Err(Code::InvalidArgument.with("Only the current version of an object has a torrent."));
    }
    let torrent =
        torrent::of(call.requester.service, call.origin.client, &permit.bucket.name, &permit.key).await?;
    let (scheme, host, key) = (call.origin.scheme(), call.origin.host, uri::encode(&torrent.key));
    let (tracker, url) =
        (format!("{scheme}://{host}{TRACKER}{}/{key}", torrent.bucket), call.url_of(&torrent.key));
    let file = vec![
        ("announce", Bencode::Text(&tracker)),
        ("info", Bencode::Encoded(&torrent.info)),
        ("url-list", Bencode::List(vec![Bencode::Text(&url)])),
    ];
    let mut response = answer("application/x-bittorrent", &Bencode::Dictionary(file));
    response.display(
        "Content-Disposition",
        format_args!("attachment; filename={}.torrent", uri::encode(&torrent::file_name(&torrent.key))),
    );
    Ok(response)
}

/// The object's path and the query, if the target is an announce.
pub(super) fn announce_in(target: &str) -> Option<(&str, &str)> {
    target
        .strip_prefix(TRACKER)?
        .split_once('?')
        .filter(|(_, query)| query.contains("info_hash=") || query.contains("peer_id="))
}

pub(super) struct Announce {
    bucket: BucketName,
    key: ObjectKey,
    hash: InfoHash,
    port: u16,
    stays: bool,
    wanted: usize,
}

impl Announce {
    /// A client's own idea of its address is never read, so nobody can point a swarm at a stranger.
    pub fn parse((path, query): (&str, &str)) -> Result<Self> {
        let get = |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let bytes = |name| {
            get(name).and_then(|text| {
                InfoHash::try_from(percent_encoding::percent_decode_str(text).collect::<Vec<u8>>()).ok()
            })
        };
        let invalid = || {
            Code::InvalidArgument
                .with("An announce needs an info_hash and a peer_id of 20 bytes, and a port.")
        };
        let (bucket, key) = path.split_once('/').ok_or_else(invalid)?;
        Ok(Self {
            hash: bytes("peer_id").and(bytes("info_hash")).ok_or_else(invalid)?,
            port: get("port").and_then(|port| port.parse().ok()).ok_or_else(invalid)?,
            bucket: BucketName::new(bucket)?,
            key: ObjectKey::new(&uri::decode(key)?)?,
            stays: get("event") != Some("stopped"),
            wanted: get("numwant").and_then(|count| count.parse().ok()).unwrap_or(MAX_PEERS).min(MAX_PEERS),
        })
    }
}

/// A tracker refuses under a 200.
pub(super) async fn track(scene: &Scene<'_>, announce: (&str, &str), record: &mut Record) -> Response {
    record.op = Some(Op::GetObjectTorrent);
    peers(scene, announce).await.unwrap_or_else(|error| {
        // It does not tell a private object from a missing one.
        let reason = if matches!(error.code().status(), 403 | 404) {
            "This torrent is not tracked here."
        } else {
            error.message()
        };
        let response =
            answer("text/plain", &Bencode::Dictionary(vec![("failure reason", Bencode::Text(reason))]));
        record.error = Some(error);
        response
    })
}

async fn peers(scene: &Scene<'_>, announce: (&str, &str)) -> Result<Response> {
    let (announce, client) = (Announce::parse(announce)?, scene.origin.client);
    scene.service.limits.admit(None, Some(&announce.bucket))?;
    let torrent = torrent::of(scene.service, client, &announce.bucket, &announce.key).await?;
    if torrent.hash != announce.hash {
        return Err(Code::NoSuchKey.into());
    }
    let mut peers = torrent.meet(
        client.filter(|_| announce.port != 0).map(|address| (address, announce.port).into()),
        announce.stays,
    );
    fastrand::shuffle(&mut peers);
    peers.truncate(announce.wanted.saturating_sub(1));
    peers.extend(own_address(scene));
    let packed = |v4: bool| {
        let pack = |peer: &SocketAddr| match peer.ip() {
            IpAddr::V4(ip) => [&ip.octets()[..], &peer.port().to_be_bytes()].concat(),
            IpAddr::V6(ip) => [&ip.octets()[..], &peer.port().to_be_bytes()].concat(),
        };
        peers.iter().filter(|peer| peer.is_ipv4() == v4).flat_map(pack).collect::<Vec<u8>>()
    };
    let interval = ("interval", Bencode::Number(INTERVAL.as_secs()));
    Ok(answer(
        "text/plain",
        &Bencode::Dictionary(vec![
            interval,
            ("peers", Bencode::Bytes(&packed(true))),
            ("peers6", Bencode::Bytes(&packed(false))),
        ]),
    ))
}

/// On a wildcard address, that is the one which the client asked for.
fn own_address(scene: &Scene<'_>) -> Option<SocketAddr> {
    let (settings, host) = (scene.service.config.torrent?, scene.origin.host);
    let asked = || {
        host.parse().map(|address: SocketAddr| address.ip()).or(host.trim_matches(['[', ']']).parse()).ok()
    };
    let ip = Some(settings.listen.ip()).filter(|ip| !ip.is_unspecified()).or_else(asked);
    settings.advertise.or(ip.zip(scene.service.torrents.as_ref()?.port.get().copied()).map(SocketAddr::from))
}
