//! S3's error codes, and the one error type that a request can end in.

use std::borrow::Cow;
use std::{fmt, io};

use rustix::io::Errno;

pub type Result<T, E = S3Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($name:ident $status:literal $message:literal,)*) => {
        /// An error code, spelled as on the wire.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($name,)* }

        impl Code {
            fn row(self) -> (&'static str, u16, &'static str) {
                match self { $(Self::$name => (stringify!($name), $status, $message),)* }
            }
        }
    };
}

codes! {
    AccessControlListNotSupported 400 "The bucket does not allow ACLs",
    AccessDenied 403 "Access Denied",
    AccessForbidden 403 "CORSResponse: This CORS request is not allowed.",
    AuthorizationHeaderMalformed 400 "The authorization header is malformed.",
    AuthorizationQueryParametersError 400 "The authentication parameters in the query are malformed.",
    BadDigest 400 "The Content-MD5 does not match the body that was received.",
    BadGateway 502 "The storage behind this bucket gave no usable answer.",
    BadRequest 400 "The request is not valid HTTP.",
    BucketAlreadyExists 409 "Another account has a bucket of this name.",
    BucketAlreadyOwnedByYou 409 "You already own a bucket of this name.",
    BucketNotEmpty 409 "The bucket is not empty.",
    CSVParsingError 400 "The object is not valid CSV.",
    CastFailed 400 "A value cannot be converted.",
    ConditionalRequestConflict 409 "The object changed during the request. Try again.",
    EntityTooLarge 400 "The upload is larger than the maximum allowed size.",
    EntityTooSmall 400 "The upload is smaller than the minimum allowed size.",
    EvaluatorInvalidArguments 400 "A function or an operator was given values that it cannot take.",
    ExpiredToken 400 "The provided token has expired.",
    ExpressionTooLong 400 "The SQL expression is too long.",
    GatewayTimeout 504 "The storage behind this bucket did not answer in time.",
    IllegalLocationConstraintException 400 "The location constraint does not name this endpoint's region.",
    IllegalVersioningConfigurationException 400 "The versioning configuration is not valid.",
    IncompleteBody 400 "The body does not have the number of bytes that the request declared.",
    InlineDataTooLarge 400 "Inline data exceeds the maximum allowed size.",
    InsufficientCapacity 507 "The storage behind this bucket is full.",
    InternalError 500 "An internal error occurred. Try again.",
    InvalidAccessKeyId 403 "The access key ID is not known here.",
    InvalidArgument 400 "Invalid Argument",
    InvalidBucketAclWithObjectOwnership 400 "A bucket with BucketOwnerEnforced can have no grant but its owner's.",
    InvalidBucketName 400 "The specified bucket is not valid.",
    InvalidBucketState 409 "The request is not valid in the bucket's current state.",
    InvalidCompressionFormat 400 "The object is not compressed as the request says.",
    InvalidDigest 400 "The Content-MD5 is not the Base64 form of an MD5 digest.",
    InvalidEncryptionAlgorithmError 400 "The encryption algorithm must be AES256.",
    InvalidLocationConstraint 400 "The location constraint names no placement.",
    InvalidObjectState 403 "The object is archived, and cannot be read until it is restored.",
    InvalidPart 400 "A listed part was not uploaded, or its entity tag or checksum does not match.",
    InvalidPartOrder 400 "Parts must be listed in ascending order of part number.",
    InvalidPolicyDocument 400 "The form's policy is not valid.",
    InvalidRange 416 "The requested range is not satisfiable",
    InvalidRequest 400 "Invalid Request",
    InvalidRequestParameter 400 "A parameter of the request is not valid.",
    InvalidRetentionPeriod 400 "The default retention period is out of range.",
    InvalidSOAPRequest 400 "The SOAP request body is invalid.",
    InvalidStorageClass 400 "The storage class is not valid.",
    InvalidTag 400 "A tag is not valid.",
    InvalidTargetBucketForLogging 400 "The target bucket for logging is not valid.",
    InvalidTextEncoding 400 "The object is not in UTF-8.",
    InvalidToken 400 "The provided token is malformed or otherwise invalid.",
    InvalidURI 400 "Couldn't parse the specified URI.",
    JSONParsingError 400 "The object is not valid JSON.",
    KeyTooLongError 400 "A key may be at most 1024 bytes long.",
    KmsNotFound 400 "There is no key with this id.",
    LambdaTimeout 500 "The transforming webhook did not answer in time.",
    MalformedACLError 400 "The ACL is not well-formed or does not follow the schema.",
    MalformedPOSTRequest 400 "The body of the POST is not well-formed multipart/form-data.",
    MalformedPolicy 400 "The policy is not valid.",
    MalformedPolicyDocument 400 "The session policy is not valid.",
    MalformedTrailerError 400 "The trailer is not well-formed, or is not the one that x-amz-trailer names.",
    MalformedXML 400 "The XML is not well-formed or does not follow the schema.",
    MaxMessageLengthExceeded 400 "The request is too large.",
    MaxPostPreDataLengthExceededError 400 "The fields before the file are larger than 20 KB.",
    MetadataTableConfigurationNotFound 404 "The metadata table configuration was not found",
    MetadataTooLarge 400 "User metadata may total at most 2 KiB.",
    MethodNotAllowed 405 "The specified method is not allowed against this resource.",
    MissingAttachment 400 "A SOAP attachment was expected, but none were found.",
    MissingContentLength 411 "You must provide the Content-Length HTTP header.",
    MissingHeaders 400 "Some headers in the query are missing from the file.",
    MissingSecurityElement 400 "The SOAP 1.1 request is missing a security element.",
    NoSuchBucket 404 "The specified bucket does not exist",
    NoSuchBucketPolicy 404 "The bucket policy does not exist",
    NoSuchCORSConfiguration 404 "The CORS configuration does not exist",
    NoSuchConfiguration 404 "The specified configuration does not exist.",
    NoSuchKey 404 "The specified key does not exist.",
    NoSuchLifecycleConfiguration 404 "The lifecycle configuration does not exist",
    NoSuchObjectLockConfiguration 404 "The object has no such lock.",
    NoSuchPublicAccessBlockConfiguration 404 "The public access block configuration was not found",
    NoSuchTagSet 404 "The TagSet does not exist",
    NoSuchUpload 404 "The upload does not exist. It may have been aborted or completed.",
    NoSuchVersion 404 "The specified version does not exist.",
    NoSuchWebsiteConfiguration 404 "The specified bucket does not have a website configuration",
    NotImplemented 501 "The request asks for something that is not implemented.",
    ObjectLockConfigurationNotFoundError 404 "Object Lock configuration does not exist for this bucket",
    OperationAborted 409 "The object was replaced during the request. Try again.",
    OverMaxParquetBlockSize 400 "A row group of the Parquet file is larger than 512 MB.",
    OverMaxRecordSize 400 "A record is larger than 1 MB.",
    OwnershipControlsNotFoundError 404 "The bucket ownership controls were not found",
    ParquetParsingError 400 "The object is not valid Parquet.",
    ParseUnexpectedToken 400 "The SQL expression cannot be parsed.",
    PermanentRedirect 301 "The bucket must be addressed at the endpoint given. Send all future requests there.",
    PreconditionFailed 412 "At least one of the pre-conditions you specified did not hold",
    QuotaExceeded 403 "The bucket's quota does not leave room for this.",
    ReplicationConfigurationNotFoundError 404 "The replication configuration was not found",
    RequestHeaderSectionTooLarge 400 "The request's headers are too large.",
    RequestTimeTooSkewed 403 "The request's time is more than 15 minutes from the server's.",
    RequestTimeout 400 "The connection was idle for too long during the request.",
    RequestTorrentOfBucketError 400 "Requesting the torrent file of a bucket is not permitted.",
    ServerSideEncryptionConfigurationNotFoundError 404 "The server side encryption configuration was not found",
    ServiceUnavailable 503 "The storage behind this bucket is not answering. Try again.",
    SignatureDoesNotMatch 403 "The signature does not match. Check your key and signing method.",
    SlowDown 503 "Please reduce your request rate.",
    TemporaryRedirect 307 "Send this request again, to the endpoint given.",
    TooManyBuckets 400 "The account has reached its limit of buckets.",
    TooManyConfigurations 400 "A bucket may have 1000 configurations of a kind.",
    UnresolvableGrantByEmailAddress 400 "No account has this e-mail address.",
    UnsupportedSqlOperation 400 "The SQL expression uses something that is not supported.",
    ValidationError 400 "A parameter is not valid.",
    XAmzContentSHA256Mismatch 400 "The x-amz-content-sha256 header does not match the body.",
}

impl Code {
    pub fn name(self) -> &'static str {
        if self == Self::KmsNotFound { "KMS.NotFoundException" } else { self.row().0 }
    }

    pub fn status(self) -> u16 {
        self.row().1
    }

    /// This code with a message of its own.
    pub fn with(self, message: impl Into<Cow<'static, str>>) -> S3Error {
        S3Error(Box::new(Parts { code: self, message: message.into(), details: Vec::new(), cause: None }))
    }

    /// This code with its standard message.
    pub fn error(self) -> S3Error {
        self.with(self.row().2)
    }
}

/// A failed request. Message and details go to the client; the cause goes only to the log.
#[derive(Clone, Debug)]
pub struct S3Error(Box<Parts>);

#[derive(Clone, Debug)]
struct Parts {
    code: Code,
    message: Cow<'static, str>,
    details: Vec<(&'static str, String)>,
    cause: Option<String>,
}

impl S3Error {
    pub fn internal(cause: impl fmt::Display) -> Self {
        Code::InternalError.error().because(cause)
    }

    pub fn invalid_argument(name: &str, value: &str, message: impl Into<Cow<'static, str>>) -> Self {
        Code::InvalidArgument.with(message).detail("ArgumentName", name).detail("ArgumentValue", value)
    }

    pub fn not_implemented(what: impl fmt::Display) -> Self {
        Code::NotImplemented.with(format!("{what} is not implemented."))
    }

    /// Adds an element to the error document.
    pub fn detail(mut self, element: &'static str, value: impl ToString) -> Self {
        self.0.details.push((element, value.to_string()));
        self
    }

    pub fn because(mut self, cause: impl fmt::Display) -> Self {
        self.0.cause = Some(cause.to_string());
        self
    }

    pub fn code(&self) -> Code {
        self.0.code
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn details(&self) -> &[(&'static str, String)] {
        &self.0.details
    }

    pub fn cause(&self) -> Option<&str> {
        self.0.cause.as_deref()
    }
}

/// The operator's view: the cause where there is one.
impl fmt::Display for S3Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause().unwrap_or(self.message()))
    }
}

impl std::error::Error for S3Error {}

impl From<Code> for S3Error {
    fn from(code: Code) -> Self {
        code.error()
    }
}

impl From<io::Error> for S3Error {
    fn from(error: io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(Errno::NOSPC | Errno::DQUOT) => Code::InsufficientCapacity.error(),
            Some(Errno::FBIG) => Code::EntityTooLarge.error(),
            Some(Errno::ACCESS | Errno::PERM) => Code::AccessDenied.with("The filesystem denied access."),
            Some(Errno::ROFS) => Code::AccessDenied.with("The filesystem is read-only."),
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::AGAIN) => Code::SlowDown.error(),
            Some(Errno::STALE | Errno::TIMEDOUT | Errno::NOTCONN | Errno::CONNABORTED | Errno::HOSTDOWN) => {
                Code::ServiceUnavailable.error()
            }
            _ => Code::InternalError.error(),
        }
        .because(error)
    }
}

impl From<Errno> for S3Error {
    fn from(errno: Errno) -> Self {
        io::Error::from(errno).into()
    }
}
