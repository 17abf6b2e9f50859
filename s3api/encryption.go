package s3api

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"net/http"
	"slices"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	aes256           = "AES256"
	headerEncryption = "X-Amz-Server-Side-Encryption"

	headerCustomerAlgorithm = headerEncryption + "-Customer-Algorithm"
	headerCustomerKey       = headerEncryption + "-Customer-Key"
	headerCustomerKeyMD5    = headerEncryption + "-Customer-Key-Md5"
)

// customerKey returns the SSE-C key of the object that the request addresses, or nil.
func (r *request) customerKey() (*keyring.Key, error) {
	return r.parseCustomerKey(r.header(headerCustomerAlgorithm), r.header(headerCustomerKey), r.header(headerCustomerKeyMD5))
}

// sourceKey returns the SSE-C key of a copy's source, or nil.
func (r *request) sourceKey() (*keyring.Key, error) {
	const prefix = headerCopySource + "-Server-Side-Encryption-Customer-"
	return r.parseCustomerKey(r.header(prefix+"Algorithm"), r.header(prefix+"Key"), r.header(prefix+"Key-Md5"))
}

// parseCustomerKey never repeats the key in an error.
func (r *request) parseCustomerKey(algorithm, encoded, digest string) (*keyring.Key, error) {
	if algorithm == "" && encoded == "" && digest == "" {
		return nil, nil
	}
	key, err := base64.StdEncoding.DecodeString(encoded)
	sum := md5.Sum(key)
	switch {
	case !r.actor.Secure && !r.options.AllowInsecureSSEC:
		return nil, s3err.InvalidArgument.New("A customer's key must be sent over TLS.")
	case algorithm == "" || encoded == "" || digest == "":
		return nil, s3err.InvalidArgument.New("A customer's key comes as three headers: the algorithm, the key and the key's MD5.")
	case algorithm != aes256:
		return nil, s3err.InvalidEncryptionAlgorithm.New("The algorithm for a customer's key must be AES256.")
	case err != nil || len(key) != len(keyring.Key{}):
		return nil, s3err.InvalidArgument.New("A customer's key must be 32 bytes in base64.")
	case digest != base64.StdEncoding.EncodeToString(sum[:]):
		return nil, s3err.InvalidArgument.New("The customer's key doesn't match its MD5.")
	}
	return (*keyring.Key)(key), nil
}

// readingKey is customerKey for a request that only reads.
func (r *request) readingKey() (*keyring.Key, error) {
	if value := r.header(headerEncryption); value != "" {
		return nil, invalidArgument("x-amz-server-side-encryption", value, "x-amz-server-side-encryption belongs on a write, not on a read.")
	}
	return r.customerKey()
}

// requestedEncryption reads how a new object is to be encrypted.
func (r *request) requestedEncryption() (e objects.Encryption, err error) {
	if e.Customer, err = r.customerKey(); err != nil {
		return e, err
	}
	algorithm := r.header(headerEncryption)
	if algorithm != "" && e.Customer != nil {
		return e, s3err.InvalidArgument.New("An object is encrypted with the appliance's key or with the customer's, not with both.")
	}
	e.Master = algorithm != ""
	return e, checkAlgorithm(algorithm, r.header(headerEncryption+"-Aws-Kms-Key-Id"))
}

func checkAlgorithm(algorithm, kmsKey string) error {
	switch {
	case algorithm == "aws:kms" || algorithm == "aws:kms:dsse":
		return s3err.XNotImplemented.New("Encryption through a key management service isn't implemented; use AES256.")
	case algorithm != "" && algorithm != aes256:
		return invalidArgument("x-amz-server-side-encryption", algorithm, "The encryption algorithm must be AES256.")
	case kmsKey != "":
		return s3err.InvalidArgument.New("The id of a KMS key goes only with the algorithm aws:kms.")
	}
	return nil
}

// setEncryption says how stored bytes are encrypted.
func (r *request) setEncryption(cipher record.Cipher) {
	switch cipher {
	case record.MasterKey:
		r.set(headerEncryption, aes256)
	case record.CustomerKey:
		r.set(headerCustomerAlgorithm, aes256)
		r.setOptional(headerCustomerKeyMD5, r.header(headerCustomerKeyMD5))
	}
}

type encryptionConfiguration struct {
	XMLName xml.Name         `xml:"ServerSideEncryptionConfiguration"`
	Rules   []encryptionRule `xml:"Rule"`
}

type encryptionRule struct {
	Algorithm string `xml:"ApplyServerSideEncryptionByDefault>SSEAlgorithm"`
	KMSKey    string `xml:"ApplyServerSideEncryptionByDefault>KMSMasterKeyID,omitempty"`
	BucketKey bool   `xml:"BucketKeyEnabled"`
	Blocked   *struct {
		Types []string `xml:"EncryptionType"`
	} `xml:"BlockedEncryptionTypes"`
}

func (r *request) getBucketEncryption() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if !b.Encrypted {
		return s3err.NoEncryptionConfiguration.New("The bucket has no default encryption.")
	}
	return replyDocument(r, encryptionConfiguration{Rules: []encryptionRule{{Algorithm: aes256}}})
}

func (r *request) putBucketEncryption() error {
	var c encryptionConfiguration
	if err := decodeDocument(r, &c); err != nil {
		return err
	}
	if len(c.Rules) != 1 || c.Rules[0].Algorithm == "" {
		return s3err.MalformedXML.New("The configuration needs one Rule, with an SSEAlgorithm.")
	}
	rule := c.Rules[0]
	if rule.Blocked != nil && slices.ContainsFunc(rule.Blocked.Types, func(kind string) bool { return kind != "NONE" }) {
		return s3err.XNotImplemented.New("BlockedEncryptionTypes isn't implemented; deny the customer's algorithm in a policy.")
	}
	if err := checkAlgorithm(rule.Algorithm, rule.KMSKey); err != nil {
		return err
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Encrypted = true })
}

func (r *request) deleteBucketEncryption() error {
	return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Encrypted = false })
}
