//! DNS servers on loopback.

use std::{collections::HashMap, net::UdpSocket, sync::LazyLock};

use hickory_resolver::proto::{
    op::{Message, ResponseCode},
    rr::{RData, Record},
};

/// The address of a server that knows no name.
pub static EMPTY_DNS: LazyLock<String> = LazyLock::new(|| dns_server(Vec::new()));

/// Starts a server that knows these names and no others, and gives its address. It fails for any
/// other name that contains `broken`.
pub fn dns_server(records: Vec<(&str, RData)>) -> String {
    let records: HashMap<_, _> =
        records.into_iter().map(|(name, data)| (format!("{name}."), data)).collect();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();

    std::thread::spawn(move || {
        let mut buffer = [0; 1500];
        while let Ok((length, peer)) = socket.recv_from(&mut buffer) {
            let mut message = Message::from_vec(&buffer[..length]).unwrap().into_response();
            let query = message.queries[0].clone();
            let name = query.name().to_ascii().to_lowercase();
            match records.get(&name) {
                Some(data) if data.record_type() == query.query_type() => {
                    message.add_answer(Record::from_rdata(query.name().clone(), 60, data.clone()));
                }
                Some(_) => {}
                None if name.contains("broken") => {
                    message.metadata.response_code = ResponseCode::ServFail
                }
                None => message.metadata.response_code = ResponseCode::NXDomain,
            }
            socket.send_to(&message.to_vec().unwrap(), peer).unwrap();
        }
    });
    address
}
