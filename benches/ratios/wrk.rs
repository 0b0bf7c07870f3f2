//! Driving a server with wrk.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use crate::support::text;

#[derive(Clone, Default)]
pub struct Load {
    pub origin: String,
    pub method: &'static str,
    pub requests: Vec<Request>,
    /// What one answer's body should weigh, to within a header.
    pub answer_size: usize,
    pub seconds: usize,
}

/// In the body, `SERIAL` becomes a number that no other request has.
#[derive(Clone, Default)]
pub struct Request {
    pub path: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
}

pub fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

impl Load {
    /// Requests per second over 32 connections. Any error or odd answer stops the benchmark.
    pub fn run(&self) -> f64 {
        let [script, requests] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        self.write_requests(BufWriter::new(&requests)).unwrap();
        std::fs::write(&script, self::script(requests.path())).unwrap();
        let duration = format!("{}s", self.seconds);
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-c32", "--timeout", "30s", "-d", &duration, "-s"]).arg(script.path());
        let output = text(&wrk.arg(&self.origin).output().unwrap().stdout);
        let figures = output.lines().last().unwrap_or_default().split(' ').map(str::parse::<f64>);
        let [requests, microseconds, bytes, errors] =
            figures.flatten().collect::<Vec<_>>().try_into().expect(&output);
        assert_eq!(errors, 0.0, "{output}");
        // Answers that were under way at the end add bytes, but are not counted.
        let (least, most) = (
            self.answer_size as f64 * requests,
            (self.answer_size + 500) as f64 * (requests + 32.0),
        );
        assert!(
            (least..most).contains(&bytes),
            "{} bytes an answer from {}",
            bytes / requests,
            self.origin
        );
        requests / microseconds * 1e6
    }

    /// Each request as it is sent, after its length. A Lua script could not hold so many.
    fn write_requests(&self, mut file: impl Write) -> std::io::Result<()> {
        let host = self.origin.split_once("//").unwrap().1;
        for Request { path, headers, body } in &self.requests {
            // The same length as the serial number, so that the headers can be made once.
            let body = body.replace("SERIAL", "SERIAL######");
            let length = (!body.is_empty()).then(|| ("Content-Length", body.len().to_string()));
            let headers = headers.iter().chain(&length);
            let headers: String =
                headers.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
            let whole =
                format!("{} {path} HTTP/1.1\r\nHost: {host}\r\n{headers}\r\n{body}", self.method);
            write!(file, "{}\n{whole}", whole.len())?;
        }
        file.flush()
    }
}

fn script(requests: &Path) -> String {
    format!(
        r#"local heads, tails, serial = {{}}, {{}}, {}
function init()
  local file = io.open({requests:?}, "rb")
  for length in file:lines() do
    local whole = file:read(tonumber(length))
    local at = whole:find("SERIAL######", 1, true)
    heads[#heads + 1] = at and whole:sub(1, at - 1) or whole
    tails[#heads] = at and whole:sub(at + 12)
  end
end
function request()
  serial = serial + 1
  local turn = serial % #heads + 1
  return tails[turn] and heads[turn] .. string.format("%012d", serial) .. tails[turn] or heads[turn]
end
function done(run)
  local e = run.errors
  print(run.requests .. " " .. run.duration .. " " .. run.bytes .. " " .. e.connect + e.read + e.write + e.status + e.timeout)
end
"#,
        rand::random::<u32>(),
    )
}
