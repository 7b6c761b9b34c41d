mod codec;
mod keys;
mod properties;
mod security;
mod text;

use super::*;

pub fn address(text: &str) -> Address {
    text.parse().unwrap()
}

pub fn eid(text: &str) -> Eid {
    text.parse().unwrap()
}

pub fn record(key: &str, locators: &[&str]) -> Record {
    let locators = locators.iter().map(|text| Locator::new(address(text)));
    Record::new(eid(key), Ttl(10), locators.collect())
}

fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text.replace([' ', '\n'], "")).unwrap()
}
