//! Makes lines of an XML document, as it streams past. Each element or attribute that holds a number is a row, and
//! takes its other columns from the elements around it. No entity is ever defined or fetched.

mod rows;

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_8};
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::MAX_LINE_BYTES;
use super::faults::refusal;
use super::format::ColumnRules;
use super::lines::{decoded, encoding_shown_by};
use super::spool::{Cells, Room, Spool};
use rows::RowMaker;

const MAX_DEPTH: usize = 32;

fn start_of(head: &[u8]) -> String {
    let encoding = encoding_shown_by(&head[..head.len().min(64)], None).unwrap_or(UTF_8);
    encoding.decode(head).0.trim_start().to_ascii_lowercase()
}

pub fn is_xml(head: &[u8]) -> bool {
    let text = start_of(head);
    text.starts_with('<')
        && (text.starts_with("<?xml") || ["</", "/>", "<!", "xmlns"].iter().any(|mark| text.contains(mark)))
}

/// `given` is the user's.
pub fn encoding_of(head: &[u8], given: Option<&'static Encoding>) -> &'static Encoding {
    let text = start_of(head);
    let declaration = text.split_once("?>").map(|(declaration, _)| declaration);
    let label = declaration.and_then(|text| text.split_once("encoding")?.1.split(['"', '\'']).nth(1));
    // A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    let declared = label
        .and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()))
        .map(Encoding::output_encoding);
    encoding_shown_by(&head[..head.len().min(64)], given).or(declared).unwrap_or(UTF_8)
}

pub fn convert(
    input: &mut dyn Read,
    encoding: &'static Encoding,
    rules: &ColumnRules,
    room: Room,
) -> io::Result<(Spool, Cells)> {
    let (line, event_bytes) = (Cell::new(1), Cell::new(0));
    let text = Watched {
        text: BufReader::new(decoded(input, Some(encoding))),
        line: &line,
        event_bytes: &event_bytes,
    };
    let (mut reader, mut buffer, mut maker) =
        (Reader::from_reader(text), Vec::new(), RowMaker::new(rules, room)?);
    reader.config_mut().expand_empty_elements = true;
    loop {
        buffer.clear();
        event_bytes.set(0);
        let event = reader.read_event_into(&mut buffer);
        let at_line = |reason: String| refusal(format!("line {}: {reason}", line.get()));
        match event.map_err(|error| at_line(describe(&error)))? {
            Event::Start(element) if maker.depth() == 0 && is_html(element.local_name().as_ref()) => {
                return Err(web_page());
            }
            Event::Start(_) if maker.depth() == MAX_DEPTH => {
                return Err(at_line(format!("its elements are nested deeper than the limit of {MAX_DEPTH}")));
            }
            Event::Start(element) => open(&element, line.get(), &mut maker)?,
            Event::End(_) => maker.close()?,
            Event::Text(text) => maker.add_text(&text.xml10_content())?,
            Event::CData(text) => maker.add_text(&text.xml10_content())?,
            Event::GeneralRef(name) => maker.add_text(&resolve(&name).map_err(at_line)?)?,
            Event::DocType(text) if is_html(text.split_whitespace().next().unwrap_or_default()) => {
                return Err(web_page());
            }
            Event::DocType(text) if text.contains('[') => {
                return Err(at_line(
                    "its DOCTYPE declares entities or defaults, which are never read; remove it".to_owned(),
                ));
            }
            Event::Eof if maker.depth() > 0 => {
                return Err(at_line("the XML ends inside an element, so the file is cut".to_owned()));
            }
            Event::Eof => return maker.finish(),
            _ => {}
        }
    }
}

/// An attribute counts as an element inside its own.
fn open(element: &BytesStart, line: u64, maker: &mut RowMaker) -> io::Result<()> {
    let broken = |error: quick_xml::Error| refusal(format!("line {line}: {}", describe(&error)));
    maker.open(element.local_name().as_ref(), line);
    for attribute in element.attributes() {
        let attribute = attribute.map_err(|error| broken(error.into()))?;
        let is_xml_s_own = attribute.key.prefix().is_some() || attribute.key.as_namespace_binding().is_some();
        if !is_xml_s_own {
            maker.open(attribute.key.as_ref(), line);
            maker.add_text(&attribute.normalized_value(XmlVersion::Implicit1_0).map_err(broken)?)?;
            maker.close()?;
        }
    }
    Ok(())
}

fn resolve(name: &BytesRef) -> Result<String, String> {
    let character = name.resolve_char_ref().map_err(|error| describe(&error))?.map(String::from);
    (character.or_else(|| quick_xml::escape::resolve_xml_entity(name).map(str::to_owned)))
        .ok_or_else(|| format!("the entity {:?} is not one of XML's own, and no other is read", &**name))
}

fn describe(error: &quick_xml::Error) -> String {
    match error {
        quick_xml::Error::Io(cause) => cause.to_string(),
        _ => format!("the XML is cut or not well formed: {}", error.to_string().escape_debug()),
    }
}

fn is_html(name: &str) -> bool {
    name.eq_ignore_ascii_case("html")
}

fn web_page() -> io::Error {
    refusal("it is a web page, such as a server sends for a login or an error, and not a table")
}

/// Counts the lines that the parser has taken, and limits the one tag or text that it holds in memory.
struct Watched<'a, R> {
    text: BufReader<R>,
    line: &'a Cell<u64>,
    event_bytes: &'a Cell<usize>,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

impl<R: Read> BufRead for Watched<'_, R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.event_bytes.get() > MAX_LINE_BYTES {
            return Err(refusal(format!(
                "a tag or a text is longer than the limit of {MAX_LINE_BYTES} bytes"
            )));
        }
        self.text.fill_buf()
    }

    fn consume(&mut self, length: usize) {
        let taken = self.text.buffer().get(..length).unwrap_or_default();
        self.line.set(self.line.get() + memchr::memchr_iter(b'\n', taken).count() as u64);
        self.event_bytes.set(self.event_bytes.get() + length);
        self.text.consume(length);
    }
}
