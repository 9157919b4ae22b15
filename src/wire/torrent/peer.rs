//! The peer protocol (BEP 3), as a seed speaks it: it has every piece, chokes nobody and asks for nothing.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::model::operation::Op;
use crate::model::time::Timestamp;
use crate::ops::Service;
use crate::ops::torrent::{InfoHash, PIECE};
use crate::record::ledger::{Line, Totals};

const GREETING: &[u8; 20] = b"\x13BitTorrent protocol";
const UNCHOKE: u8 = 1;
const BITFIELD: u8 = 5;
const REQUEST: u8 = 6;
const BLOCK: u8 = 7;
/// Room for the bitfield of the largest torrent.
const MAX_MESSAGE: usize = 4 << 10;
const MAX_BLOCK: u64 = 128 << 10;
/// How much more is read for a peer than 32 times what it takes. Blocks of the usual size never come near that.
const CREDIT: u64 = 4 << 20;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long a peer may go without taking a block.
const IDLE: Duration = Duration::from_secs(120);
/// How long a piece is served from memory before the object is looked at again.
const TRUST: Duration = Duration::from_millis(250);

async fn handshake(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<InfoHash> {
    let (mut greeting, mut hash) = ([0; 20], [0; 20]);
    stream.read_exact(&mut greeting).await?;
    if greeting != *GREETING {
        return Err(ErrorKind::InvalidData.into());
    }
    stream.read_u64().await?;
    stream.read_exact(&mut hash).await.map(|_| hash)
}

/// The next block that is asked for of an object of this size: its piece, and its range in that.
pub async fn next_request(
    stream: &mut (impl AsyncRead + Unpin),
    size: u64,
) -> io::Result<(u64, std::ops::Range<usize>)> {
    let mut buffer = vec![0; MAX_MESSAGE];
    loop {
        let message = buffer.get_mut(..stream.read_u32().await? as usize).ok_or(ErrorKind::InvalidData)?;
        stream.read_exact(message).await?;
        match (message.first(), message.len()) {
            (Some(&REQUEST), 13) => {
                let mut fields = &message[1..];
                let [index, start, length] = [(); 3].map(|()| u64::from(fields.get_u32()));
                let fits = (1..=MAX_BLOCK).contains(&length)
                    && start + length <= size.saturating_sub(index * PIECE).min(PIECE);
                return fits
                    .then(|| (index, start as usize..(start + length) as usize))
                    .ok_or(ErrorKind::InvalidData.into());
            }
            // A keep-alive, or what a seed need not act on: choking, interest, pieces held, a cancellation, a port.
            (None, _)
            | (Some(0..=3), 1)
            | (Some(4), 5)
            | (Some(&BITFIELD), _)
            | (Some(8), 13)
            | (Some(9), 3) => {}
            _ => return Err(ErrorKind::InvalidData.into()),
        }
    }
}

fn message(kind: u8, pieces: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    bytes.put_u32(1 + pieces.iter().map(|piece| piece.len() as u32).sum::<u32>());
    bytes.put_u8(kind);
    pieces.iter().for_each(|piece| bytes.put_slice(piece));
    bytes
}

/// Serves one peer until it leaves, errs, or the object is no longer what it was.
pub async fn seed(
    current: impl Fn() -> Arc<Service>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Option<IpAddr>,
) -> Option<()> {
    let mut stream = BufReader::new(stream);
    let hash = timeout(HANDSHAKE, handshake(&mut stream)).await.ok()?.ok()?;
    let torrent = current().torrents.as_ref()?.find(&hash)?;
    let (mut piece, mut payer) = torrent.piece(&current(), peer, 0).await.ok()?;
    let (mut held, mut fetched, mut requests) = (0, Instant::now(), 1);
    let mut credit = CREDIT;
    let count = torrent.size.div_ceil(PIECE);
    let bitfield: Vec<u8> =
        (0..count).step_by(8).map(|first| (0xFF00_u16 >> (count - first).min(8)) as u8).collect();
    let id = format!("-BG0100-{:012x}", fastrand::u64(..1 << 48));
    stream.write_all(&[&GREETING[..], &[0; 8], &hash, id.as_bytes()].concat()).await.ok()?;
    timeout(HANDSHAKE, stream.read_exact(&mut [0; 20])).await.ok()?.ok()?;
    timeout(IDLE, stream.write_all(&[message(BITFIELD, &[&bitfield]), message(UNCHOKE, &[])].concat()))
        .await
        .ok()?
        .ok()?;
    loop {
        let (index, range) = timeout(IDLE, next_request(&mut stream, torrent.size)).await.ok()?.ok()?;
        let service = current();
        credit = (credit + 32 * range.len() as u64).checked_sub(if index == held { 0 } else { PIECE })?;
        if index != held || fetched.elapsed() > TRUST {
            ((piece, payer), held, fetched) =
                (torrent.piece(&service, peer, index).await.ok()?, index, Instant::now());
        }
        let block = message(
            BLOCK,
            &[&(index as u32).to_be_bytes(), &(range.start as u32).to_be_bytes(), piece.get(range.clone())?],
        );
        timeout(IDLE, stream.write_all(&block)).await.ok()?.ok()?;
        if service.config.keeps_usage {
            // A connection counts as one request.
            let totals = Totals {
                requests: std::mem::take(&mut requests),
                bytes_in: 0,
                bytes_out: range.len() as u64,
            };
            Line::new(payer, Some(torrent.bucket.clone()), Op::GetObjectTorrent, Timestamp::now())
                .add(totals);
        }
    }
}
