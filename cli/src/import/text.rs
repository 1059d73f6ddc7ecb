//! The one place where a file's bytes become text.
//!
//! An encoding is used only if the file marks it, the user names it, or it is valid UTF-8.
//! A code page cannot be told for sure, so the likeliest is offered in a message and never assumed.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::Path;

use anyhow::{Result, bail};
use chardetng::EncodingDetector;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::files;
use crate::terminal::excerpt;

/// How much of a file is looked at to tell its form.
const HEAD_BYTES: u64 = 256 << 10;
const DETECTION_BYTES: u64 = 16 << 20;

const NOT_TEXT: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a workbook or ZIP archive; save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"\x1f\x8b", "compressed; unpack it first"),
    (b"%PDF-", "a PDF document"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32; save it as UTF-8"),
];

/// Reads an `--encoding` value: a web label such as `windows-1252`, or a Windows code page such as `cp932`.
pub fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    let name = name.to_lowercase();
    let label = match name.trim_start_matches("cp") {
        "932" => "shift_jis",
        "936" => "gbk",
        "949" => "euc-kr",
        "950" => "big5",
        "874" => "windows-874",
        _ => &name,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| "try a name such as utf-8, utf-16, windows-1252, macintosh or shift_jis".to_owned())
}

/// A file that is known to decode without loss.
pub struct Text {
    file: File,
    encoding: &'static Encoding,
    /// What to call it in messages.
    pub name: String,
}

impl Text {
    /// Opens a file and checks all of it. What the file itself marks outranks `named`.
    pub fn open(path: &Path, named: Option<&'static Encoding>) -> Result<Self> {
        let name = if files::is_standard(path) { "input".to_owned() } else { path.display().to_string() };
        let (file, mut head) = (files::open(path)?, Vec::new());
        (&file).take(1024).read_to_end(&mut head)?;
        if let Some((_, what)) = NOT_TEXT.iter().find(|(start, _)| head.starts_with(start)) {
            bail!("{name} is {what}");
        }
        let marked =
            Encoding::for_bom(&head).map(|(encoding, _)| encoding).or(unmarked_utf16(&head)).or(named);
        let text = Self { file, encoding: marked.unwrap_or(UTF_8), name };
        match (text.first_bad_line()?, marked) {
            (None, _) => Ok(text),
            (Some(line), Some(encoding)) => {
                bail!("{}:{line}: this is not valid {}", text.name, encoding.name())
            }
            (Some(line), None) => {
                bail!("{}:{line}: this is not UTF-8. {}", text.name, text.offer_code_page()?)
            }
        }
    }

    fn bytes(&self) -> Result<BufReader<File>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(BufReader::with_capacity(1 << 16, file))
    }

    /// The text from its start, as UTF-8 with no byte-order mark. An earlier reader must not be used again.
    pub fn reader(&self) -> Result<impl BufRead + use<>> {
        let decoder = DecodeReaderBytesBuilder::new().encoding(Some(self.encoding)).build(self.bytes()?);
        Ok(BufReader::with_capacity(1 << 16, decoder))
    }

    /// The start of the text.
    pub fn head(&self) -> Result<String> {
        let mut head = Vec::new();
        self.reader()?.take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(String::from_utf8_lossy(&head).into_owned())
    }

    fn first_bad_line(&self) -> Result<Option<usize>> {
        let (mut bytes, mut decoder) = (self.bytes()?, self.encoding.new_decoder_with_bom_removal());
        let (mut decoded, mut line) = (vec![0; 1 << 16], 1);
        loop {
            let chunk = bytes.fill_buf()?;
            let is_last = chunk.is_empty();
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(chunk, &mut decoded, is_last);
            bytes.consume(read);
            line += decoded[..written].iter().filter(|byte| **byte == b'\n').count();
            match result {
                DecoderResult::Malformed(..) => return Ok(Some(line)),
                DecoderResult::InputEmpty if is_last => return Ok(None),
                _ => {}
            }
        }
    }

    fn offer_code_page(&self) -> Result<String> {
        let (mut sample, mut detector) = (Vec::new(), EncodingDetector::new());
        self.bytes()?.take(DETECTION_BYTES).read_to_end(&mut sample)?;
        // A code page's bytes seldom form UTF-8 by chance, and reading UTF-8 as one would garble all of it.
        let (sound, broken) = sample.utf8_chunks().fold((0, 0), |(sound, broken), chunk| {
            (sound + chunk.valid().chars().filter(|c| !c.is_ascii()).count(), broken + chunk.invalid().len())
        });
        if sound > 2 * broken {
            return Ok("Most of the file is, so it mixes encodings: retype that line".to_owned());
        }
        detector.feed(&sample, false);
        let likeliest = detector.guess(None, false);
        let name = likeliest.name().to_lowercase();
        let (decoded, _) = likeliest.decode_without_bom_handling(&sample);
        let word = decoded.split(['\r', '\n', ',', ';', '\t', '"']).find(|word| !word.is_ascii());
        let reading = word.map(|word| format!("Read as {name} it has {}. ", excerpt(word)));
        Ok(format!(
            "{}If that is right, pass --encoding {name}; otherwise name the file's code page, or save it as UTF-8",
            reading.unwrap_or_default()
        ))
    }
}

/// Text that starts with two Latin characters has a zero in every other byte, in UTF-16 and nothing else.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}
