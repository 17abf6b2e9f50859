package objects

import (
	"crypto/hmac"
	"crypto/sha256"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Encryption is what a request asks for. The zero value leaves it to the bucket and the appliance.
type Encryption struct {
	Master   bool         // AES256
	Customer *keyring.Key // SSE-C
}

// seal is how bytes are, or are to be, encrypted. For new bytes, Service.protect adds where they go.
type seal struct {
	record.Encryption
	options  content.Options
	customer *keyring.Key
}

func (s *Service) checkMasterKey() error {
	if !s.content.HasMasterKey() {
		return fault.New(fault.InvalidRequest, "AES256 needs a master key, and encryption.key_file is not set")
	}
	return nil
}

// seal returns the encryption that a request asks for a new object.
func (e Encryption) seal() seal {
	switch {
	case e.Customer != nil:
		sealing := content.CustomerSealing(*e.Customer)
		return seal{record.Encryption{Cipher: record.CustomerKey, Verifier: sealing.Verifier()}, content.Options{Sealing: sealing}, e.Customer}
	case e.Master:
		return seal{Encryption: record.Encryption{Cipher: record.MasterKey}}
	}
	return seal{}
}

// sealOf returns the seal of stored bytes, given the customer's key that the request holds.
func sealOf(stored record.Encryption, customer *keyring.Key) (seal, error) {
	switch {
	case stored.Cipher == record.CustomerKey && customer == nil:
		return seal{}, fault.New(fault.KeyRequired, "the object is encrypted with a customer's key, and none was given")
	case stored.Cipher == record.CustomerKey:
		sealing := content.CustomerSealing(*customer)
		return seal{stored, content.Options{Sealing: sealing}, customer}, sealing.Verify(stored.Verifier)
	case customer != nil:
		return seal{}, fault.New(fault.InvalidRequest, "the object is not encrypted with a customer's key")
	case stored.Cipher == record.MasterKey:
		return seal{Encryption: stored, options: content.Options{Sealing: content.MasterSealing()}}, nil
	}
	return seal{}, nil
}

// same reports whether bytes under one seal can be shared with an object under the other.
func (k *seal) same(other *seal) bool {
	return k.Cipher == other.Cipher && (k.customer == nil || *k.customer == *other.customer)
}

// etag returns the ETag of new bytes. Under a customer's key it isn't their MD5, with which anybody could
// confirm a guess at the plain bytes.
func (k *seal) etag(md5 [16]byte) record.ETag {
	if k.customer == nil {
		return record.ETag{Sum: md5}
	}
	mac := hmac.New(sha256.New, k.customer[:])
	mac.Write(md5[:])
	return record.ETag{Sum: [16]byte(mac.Sum(nil))}
}
