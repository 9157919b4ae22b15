//! Writing BitTorrent's encoding (BEP 3). Nothing that we receive is in it.

pub enum Bencode<'a> {
    Number(u64),
    Bytes(&'a [u8]),
    Text(&'a str),
    List(Vec<Self>),
    /// In the order of its keys.
    Dictionary(Vec<(&'static str, Self)>),
    /// A value that is encoded already.
    Encoded(&'a [u8]),
}

impl Bencode<'_> {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Number(number) => format!("i{number}e").into(),
            Self::Bytes(bytes) => [format!("{}:", bytes.len()).as_bytes(), bytes].concat(),
            Self::Text(text) => Bencode::Bytes(text.as_bytes()).encode(),
            Self::List(items) => {
                [b'l'].into_iter().chain(items.iter().flat_map(Self::encode)).chain([b'e']).collect()
            }
            Self::Dictionary(pairs) => {
                let pairs = pairs
                    .iter()
                    .flat_map(|(key, value)| [Bencode::Text(key).encode(), value.encode()].concat());
                [b'd'].into_iter().chain(pairs).chain([b'e']).collect()
            }
            Self::Encoded(bytes) => bytes.to_vec(),
        }
    }
}
