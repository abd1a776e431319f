//! Turns a file's bytes into UTF-8.
//!
//! A byte-order mark or `--encoding` decides. Otherwise the first bytes that are not ASCII do: they are UTF-8, or
//! read like Western European text in Windows-1252, or the user has to say what they are.

use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, MACINTOSH, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use shoal::{Error, Result};

use crate::load::bad_file;
use crate::load::input::Input;
use crate::load::options::Options;
use crate::load::report::{Report, excerpt};

const PIECE_BYTES: u64 = 256 << 10;
/// The detector is slow, and this much settles it.
const LINES_TO_DETECT: usize = 500;

/// Yields the text in pieces. An error comes after all the text before it, so that its line is known.
pub struct Decoder<'a> {
    name: &'a str,
    report: &'a Report,
    bytes: Box<dyn Read>,
    pending: Vec<u8>,
    /// None as long as all is ASCII.
    decoder: Option<encoding_rs::Decoder>,
    is_guessed: bool,
    failure: Option<Error>,
    has_ended: bool,
}

impl<'a> Decoder<'a> {
    pub fn new(input: &'a Input, options: &Options, report: &'a Report) -> Result<Self> {
        let (mut bytes, mut pending) = (input.bytes(&report.bar)?, Vec::new());
        bytes.by_ref().take(512).read_to_end(&mut pending).map_err(|error| unreadable(error).context(&input.name))?;
        if pending.starts_with(b"\xff\xfe\0\0") || pending.starts_with(b"\0\0\xfe\xff") {
            return Err(bad_file(format!("{}: UTF-32 is not read", input.name)).with_hint("Save the file as UTF-8."));
        }
        let marked = Encoding::for_bom(&pending).map(|(encoding, _)| encoding);
        let encoding = marked.or(options.encoding).or_else(|| unmarked_utf16(&pending));
        let decoder = encoding.map(Encoding::new_decoder_with_bom_removal);
        Ok(Self {
            name: &input.name,
            report,
            bytes,
            pending,
            decoder,
            is_guessed: false,
            failure: None,
            has_ended: false,
        })
    }

    fn read_more(&mut self) -> Result<()> {
        let length = self.bytes.by_ref().take(PIECE_BYTES).read_to_end(&mut self.pending).map_err(unreadable)?;
        self.has_ended = length == 0;
        Ok(())
    }

    /// Appends the next piece. After an error, `text` has what came before it.
    fn decode(&mut self, text: &mut String) -> Result<()> {
        self.read_more()?;
        if self.decoder.is_none() {
            text.extend(str::from_utf8(&self.pending[..Encoding::ascii_valid_up_to(&self.pending)]));
            self.pending.drain(..text.len());
            if self.pending.is_empty() {
                return Ok(());
            }
            self.read_more()?;
            self.choose_encoding(&text.as_bytes()[text.rfind(['\n', '\r']).unwrap_or(0)..])?;
        }
        let Some(decoder) = &mut self.decoder else { return Ok(()) };
        let foreign = self.is_guessed.then(|| start_of_utf8_line(&self.pending)).flatten();
        let bytes = &self.pending[..foreign.unwrap_or(self.pending.len())];
        text.reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or_default());
        let (result, _) = decoder.decode_to_string_without_replacement(bytes, text, self.has_ended);
        self.pending.clear();
        let problem = match result {
            DecoderResult::InputEmpty if foreign.is_none() => return Ok(()),
            DecoderResult::InputEmpty => "this line is UTF-8, but others are not".to_owned(),
            _ => format!("bytes that are not {}", decoder.encoding().name()),
        };
        Err(bad_file(problem).with_hint("Name the file's encoding with --encoding. A mixed file has to be mended."))
    }

    /// `lead` is the ASCII with which the line of the first other byte begins.
    fn choose_encoding(&mut self, lead: &[u8]) -> Result<()> {
        let (mut valid, mut invalid) = (0, 0);
        for chunk in self.pending.utf8_chunks() {
            valid += chunk.valid().bytes().filter(|byte| *byte >= 0xc0).count();
            invalid += chunk.invalid().len();
        }
        // With a stray byte, the error is to name that byte's line.
        if valid >= invalid {
            self.decoder = Some(UTF_8.new_decoder_without_bom_handling());
            return Ok(());
        }
        let sample = [lead, &self.pending].concat();
        let sample = lines(&sample).filter(|line| !line.is_ascii()).take(LINES_TO_DETECT).collect::<Vec<_>>().concat();
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&sample, false);
        let likeliest = match detector.guess(None, Utf8Detection::Deny) {
            _ if has_only_currency_signs(&sample) => WINDOWS_1252,
            // The detector knows neither the Mac's code page nor those of DOS.
            guess if guess == WINDOWS_1252 && has_symbols_in_words(&sample) => MACINTOSH,
            guess => guess,
        };
        let [western, other] = [WINDOWS_1252, likeliest].map(|it| it.decode_without_bom_handling(&sample).0);
        let example =
            |text: &str| excerpt(text.split([',', ';', '\t', '\n']).find(|it| !it.is_ascii()).unwrap_or(text));
        if western != other || has_symbols_in_words(&sample) {
            return Err(bad_file("the text is not UTF-8, and the file does not tell its encoding").with_hint(format!(
                "Pass --encoding {} for {}, --encoding windows-1252 for {}, or another.",
                likeliest.name().to_lowercase(),
                example(&other),
                example(&western)
            )));
        }
        let note = format!("read as Windows-1252, as in {}; if that is wrong, pass --encoding", example(&western));
        self.report.note(self.name, &note);
        self.decoder = Some(WINDOWS_1252.new_decoder_without_bom_handling());
        self.is_guessed = true;
        Ok(())
    }
}

impl Iterator for Decoder<'_> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return self.failure.take().map(Err);
        }
        let mut text = String::new();
        self.failure = self.decode(&mut text).err();
        self.has_ended |= self.failure.is_some();
        Some(Ok(text))
    }
}

fn unreadable(error: std::io::Error) -> Error {
    Error::from(error).context("the file is damaged or cut off")
}

/// In UTF-16, every other byte of Latin text is zero.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let has_zeros = |side: usize| start.iter().skip(side).step_by(2).filter(|it| **it == 0).count() * 4 > start.len();
    match (has_zeros(0), has_zeros(1)) {
        (true, false) => Some(UTF_16BE),
        (false, true) => Some(UTF_16LE),
        _ => None,
    }
}

/// The detector takes the £ of £5 for a Polish letter.
fn has_only_currency_signs(bytes: &[u8]) -> bool {
    let mut words = bytes.split(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic());
    words.all(|word| word.is_ascii() || matches!(word, [0x80 | 0xa3]))
}

/// Whether Windows-1252 would make words such as M„rz, cafŽ or Wa³brzych, as it does of other code pages' letters.
fn has_symbols_in_words(bytes: &[u8]) -> bool {
    bytes.windows(3).any(|window| match *window {
        [_, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d, _] => true,
        [b'a'..=b'z', 0x82 | 0x83 | 0x87..=0x8a | 0x8e | 0x9f, _] => true,
        // The ellipsis, apostrophes, dashes, œ, the no-break space, ordinals and the middle dot.
        [_, 0x85 | 0x92 | 0x96 | 0x97 | 0x9c | 0xa0 | 0xaa | 0xad | 0xb0 | 0xb4 | 0xb7 | 0xba, _] => false,
        [before, 0x80..=0xbf, after] => before.is_ascii_alphabetic() && after.is_ascii_lowercase(),
        _ => false,
    })
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r'))
}

/// The first line may be the tail of one, and is no evidence.
fn start_of_utf8_line(bytes: &[u8]) -> Option<usize> {
    let mut start = 0;
    for line in lines(bytes) {
        if start > 0 && !line.is_ascii() && str::from_utf8(line).is_ok() {
            return Some(start);
        }
        start += line.len();
    }
    None
}
