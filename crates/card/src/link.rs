//! Commands over APDUs: T=0's own exchanges (ISO 7816-3, 12.2) and chaining (TS 102 221, 11.1.16).

use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::{
    Counters, Error, MAX_RESPONSE, Pin, PinRequest, Protocol, TransportError,
    mailbox::{Bytes, Mailbox, Reply, Request},
    wire::{StatusWord, block, context, ins, tag, tlv},
};

/// The longest key message, in bytes, that is sent to a card.
pub const MAX_MESSAGE: usize = 4096;

/// The longest answer, in bytes, that is taken from a card, in however many blocks.
pub const MAX_ANSWER: usize = 1024;

const MAX_BLOCK: usize = 255;

/// An answer, its status freed of any proactive flag.
pub(crate) struct Response {
    pub(crate) data: Bytes,
    pub(crate) status: StatusWord,
}

impl Response {
    /// The data of a command that succeeded.
    pub(crate) fn ok(self, command: &'static str) -> Result<Bytes, Error> {
        match self.status {
            StatusWord::OK => Ok(self.data),
            status => Err(Error::from_status(command, status)),
        }
    }
}

pub(crate) struct Link<'a> {
    mailbox: &'a Mailbox,
    pub(crate) counters: &'a mut Counters,
    /// Whether the last command may have reached the card.
    pub(crate) sent: bool,
    /// Whether the last block of the last chain may have reached the card.
    pub(crate) chain_delivered: bool,
}

impl<'a> Link<'a> {
    pub(crate) fn new(mailbox: &'a Mailbox, counters: &'a mut Counters) -> Self {
        Self { mailbox, counters, sent: false, chain_delivered: false }
    }

    pub(crate) async fn ask_pin(&self, request: PinRequest) -> Option<Pin> {
        match self.mailbox.ask(Request::Pin(request)).await {
            Reply::Pin(pin) => pin,
            _ => None,
        }
    }

    /// One command of class `00`, with INS, P1 and P2 from `header`.
    pub(crate) async fn command(&mut self, header: [u8; 3], data: &[u8], le: Option<u8>) -> Result<Response, Error> {
        let mut apdu = self.encode(header, data, le)?;
        let mut answer = Bytes::default();
        let (mut corrected, mut fetching) = (false, false);
        self.sent = false;
        self.counters.apdus += 1;
        loop {
            let response = match self.mailbox.ask(Request::Transmit(apdu.clone())).await {
                Reply::Response(response) => response,
                Reply::Failed { error, sent } => {
                    self.sent |= sent;
                    return Err(error.into());
                }
                Reply::Pin(_) => return Err(TransportError::Cancelled.into()),
            };
            self.sent = true;
            let (part, status) = StatusWord::split(&response)
                .filter(|_| response.len() <= MAX_RESPONSE)
                .ok_or(Error::MalformedAnswer("it is not data and a status word"))?;
            match status.0.to_be_bytes() {
                // The end of a cut-off answer, which may be key bytes and so is not shown.
                [first, _] if !matches!(first >> 4, 6 | 9) => {
                    return Err(Error::MalformedAnswer("it has no status word"));
                }
                [0x6C, length] if !corrected && (fetching || le.is_some()) => {
                    corrected = true;
                    apdu = self.encode(
                        if fetching { [ins::GET_RESPONSE, 0, 0] } else { header },
                        if fetching { &[] } else { data },
                        Some(length),
                    )?;
                }
                [0x6C, _] => return Err(Error::MalformedAnswer("it keeps asking for another length")),
                [0x61, _] if fetching && part.is_empty() => {
                    return Err(Error::MalformedAnswer("GET RESPONSE brings no data"));
                }
                [0x61, length] => {
                    append(&mut answer, part)?;
                    (corrected, fetching) = (false, true);
                    apdu = self.encode([ins::GET_RESPONSE, 0, 0], &[], Some(length))?;
                }
                _ => {
                    append(&mut answer, part)?;
                    return Ok(Response { data: answer, status: status.without_proactive() });
                }
            }
            self.counters.t0_exchanges += 1;
        }
    }

    fn encode(&self, [ins, p1, p2]: [u8; 3], data: &[u8], le: Option<u8>) -> Result<Bytes, Error> {
        if data.len() > MAX_BLOCK {
            return Err(Error::TooLong { length: data.len(), limit: MAX_BLOCK });
        }
        let t0 = self.mailbox.protocol == Protocol::T0;
        let mut apdu = Zeroizing::new(Vec::with_capacity(data.len() + 6));
        apdu.extend_from_slice(&[0x00, ins, p1, p2]);
        if data.is_empty() {
            // T=0 always has a fifth byte.
            apdu.extend(le.or(t0.then_some(0)));
        } else {
            tlv::push_lv(&mut apdu, data);
            apdu.extend(le.filter(|_| !t0));
        }
        Ok(apdu)
    }

    /// Sends a key command in blocks and collects its answer.
    pub(crate) async fn chain(&mut self, mode: u8, mut rest: &[u8]) -> Result<Response, Error> {
        self.chain_delivered = false;
        if rest.len() > MAX_MESSAGE {
            return Err(Error::TooLong { length: rest.len(), limit: MAX_MESSAGE });
        }
        let header = |p1| [ins::AUTHENTICATE_CHAINED, p1, context::MBMS];
        let mut outgoing = Vec::with_capacity(MAX_BLOCK.min(rest.len() + 5));
        tlv::push_header(&mut outgoing, tag::PLAIN, rest.len() as u16 + 1);
        outgoing.push(mode);
        let mut p1 = block::FIRST;
        let mut response = loop {
            let (now, later) = rest.split_at(rest.len().min(MAX_BLOCK - outgoing.len()));
            outgoing.extend_from_slice(now);
            let result = self.command(header(p1), &outgoing, None).await;
            self.chain_delivered = later.is_empty() && self.sent;
            let response = result?;
            match (response.status, later.is_empty()) {
                (StatusWord::MORE_EXPECTED, true) => {
                    return Err(Error::MalformedAnswer("it wants more than the message"));
                }
                // `91xx` in place of `63F2` also leaves the chain open.
                (StatusWord::MORE_EXPECTED | StatusWord::OK, false) => {}
                (StatusWord::ANSWER_READY, false) => {
                    return Err(Error::MalformedAnswer("it came before the last block"));
                }
                _ => break response,
            }
            outgoing.clear();
            (p1, rest) = (block::NEXT, later);
        };
        p1 = block::FIRST_ANSWER;
        if response.status == StatusWord::ANSWER_READY {
            response.status = StatusWord::MORE_ANSWER;
        }
        while response.status == StatusWord::MORE_ANSWER {
            let part = self.command(header(p1), &[], Some(0)).await?;
            if part.data.is_empty() && matches!(part.status, StatusWord::MORE_ANSWER | StatusWord::CONDITIONS_UNMET) {
                return Err(Error::MalformedAnswer("a block of it is missing"));
            }
            append(&mut response.data, &part.data)?;
            (p1, response.status) = (block::NEXT_ANSWER, part.status);
        }
        Ok(response)
    }
}

/// Grows by hand, since a reallocation would leave key bytes behind.
fn append(answer: &mut Bytes, part: &[u8]) -> Result<(), Error> {
    let length = answer.len() + part.len();
    if length > MAX_ANSWER {
        return Err(Error::AnswerTooLong);
    }
    if length > answer.capacity() {
        let mut larger = Zeroizing::new(Vec::with_capacity(length.next_power_of_two()));
        larger.extend_from_slice(answer);
        *answer = larger;
    }
    answer.extend_from_slice(part);
    Ok(())
}
