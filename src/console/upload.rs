//! A form that carries a file.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::header::CONTENT_TYPE;
use bytes::Bytes;
use futures_util::stream;
use multer::Multipart;

use super::session::{Operator, check_origin};
use super::{Failure, Fields, Result};
use crate::http::{self, App, Reserved};

/// A form of ours has far fewer.
const MAX_FIELDS: usize = 32;

/// Like [`super::session::Submitted`], for `multipart/form-data`.
pub struct Uploaded {
    pub operator: Operator,
    pub form: Fields,
    /// Its name and its content. `None` if no file was chosen.
    pub file: Option<(String, Bytes)>,
    pub memory: Reserved,
}

impl FromRequest<Arc<App>> for Uploaded {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let operator = Operator::from_request_parts(&mut parts, app).await?;
        check_origin(app, &parts.headers)?;
        let content_type = parts.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let (bytes, memory) = http::read_body(&parts.headers, body, app, &operator.caller).await?;
        let (form, file) =
            parse(content_type.unwrap_or_default(), bytes).await.map_err(Failure::malformed)?;
        operator.check_proof(&form)?;
        Ok(Self { operator, form, file, memory })
    }
}

async fn parse(
    content_type: &str,
    body: Bytes,
) -> multer::Result<(Fields, Option<(String, Bytes)>)> {
    let body = stream::iter([Ok::<_, Infallible>(body)]);
    let mut parts = Multipart::new(body, multer::parse_boundary(content_type)?);
    let (mut fields, mut file) = (Vec::new(), None);
    for _ in 0..MAX_FIELDS {
        let Some(part) = parts.next_field().await? else { break };
        match part.file_name().map(String::from) {
            Some(name) if name.is_empty() => {}
            Some(name) => file = Some((name, part.bytes().await?)),
            None => fields.push((part.name().unwrap_or_default().to_owned(), part.text().await?)),
        }
    }
    Ok((Fields(fields), file))
}
