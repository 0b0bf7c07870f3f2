//! A stream gives the same messages however it is cut up. No request makes us panic, and whatever
//! we write because of it is one well-formed message.
#![no_main]

use gms_fuzz::sip::answer::Answer;
use gms_fuzz::sip::dialog::Dialog;
use gms_fuzz::sip::endpoint::{Endpoint, Transport};
use gms_fuzz::sip::framing::{Frame, Framer};
use gms_fuzz::sip::inspection::inspect;
use gms_fuzz::sip::message::Message;
use gms_fuzz::sip::request::Request;
use gms_fuzz::sip::response::Response;
use gms_fuzz::sip::subscribe::Subscribe;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(frames(bytes, usize::MAX), frames(bytes, 1 + bytes.len() % 7));
    if let Some(message) = Message::parse(bytes) {
        Answer::parse(&message);
        answer(message);
    }
    // Few random inputs get past the headers, so each is also tried as a body.
    for headers in
        ["c: multipart/mixed;boundary=b", "c: application/resource-lists+xml\r\ne: deflate"]
    {
        let head = format!("{SUBSCRIBE}{headers}\r\n\r\n");
        answer(Message::parse(&[head.as_bytes(), bytes].concat()).unwrap());
    }
    answer(Message::parse(&[SUBSCRIBE.as_bytes(), bytes, b"\r\n\r\n"].concat()).unwrap());
});

const SUBSCRIBE: &str = "SUBSCRIBE sip:a SIP/2.0\r\nv: SIP/2.0/UDP a\r\nf: sip:a\r\nt: sip:a\r\n\
                         i: a\r\nCSeq: 1 SUBSCRIBE\r\no: xcap-diff\r\n";

/// Each frame, and the error that ends the stream if there is one.
fn frames(bytes: &[u8], chunk: usize) -> Vec<String> {
    let (mut framer, mut frames) = (Framer::default(), Vec::new());
    for chunk in bytes.chunks(chunk) {
        framer.read_buffer().extend_from_slice(chunk);
        while let Some(frame) = framer.poll_frame().transpose() {
            frames.push(format!("{frame:?}"));
            if frame.is_err() {
                return frames;
            }
        }
    }
    frames
}

fn answer(message: Message) {
    let source = Endpoint { address: ([192, 0, 2, 1], 5060).into(), transport: Transport::Udp };
    let Some(request) = Request::new(message, source) else { return };
    let outcome = inspect(&request)
        .and_then(|_| Subscribe::parse(&request, "application/xcap-diff+xml"))
        .and_then(|subscribe| Dialog::new(&request, subscribe.event));
    let response = match outcome {
        Ok(dialog) => {
            assert!(dialog.whereabouts.next_hop().is_some());
            assert_is_one_message(
                (dialog.request_head("NOTIFY", "via", "contact") + "\r\n").as_bytes(),
            );
            Response::new(200)
        }
        Err(refusal) => refusal.into(),
    };
    assert_is_one_message(&response.encode(&request));
}

fn assert_is_one_message(bytes: &[u8]) {
    let mut framer = Framer::default();
    framer.read_buffer().extend_from_slice(bytes);
    let Ok(Some(Frame::Message(message))) = framer.poll_frame() else { panic!("not a message") };
    assert_eq!(message.defect, None);
    assert!(framer.is_between_messages());
}
