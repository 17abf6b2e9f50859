package signature

import (
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// ParseForm reads the signature of a browser's POST. field returns a field's value by its name in lower case.
func ParseForm(field func(name string) string) (Claim, error) {
	c := Claim{Place: InForm, SessionToken: field("x-amz-security-token")}
	switch {
	case field("x-amz-algorithm") != "" || field("x-amz-credential") != "" || field("x-amz-signature") != "":
		c.Version, c.signature = V4, field("x-amz-signature")
		if field("x-amz-algorithm") != algorithmV4 {
			return c, c.malformed("x-amz-algorithm must be " + algorithmV4)
		}
		if err := c.parseStamp(field("x-amz-date")); err != nil {
			return c, err
		}
		if err := c.parseCredential(field("x-amz-credential")); err != nil {
			return c, err
		}
	case field("awsaccesskeyid") != "" || field("signature") != "":
		c.Version, c.AccessKey, c.signature = V2, field("awsaccesskeyid"), field("signature")
	default:
		return c, nil
	}
	if c.AccessKey == "" || c.signature == "" || field("policy") == "" {
		return c, s3err.InvalidArgument.New("A signed form needs an access key, a signature and a policy, all before the file.")
	}
	return c, nil
}

// CheckFormDate refuses a form that is dated ahead, whose signature would never grow old enough for a policy.
func (c *Claim) CheckFormDate(now time.Time) error {
	if c.Time.Sub(now) > MaxSkew {
		return s3err.AccessDenied.New("Request is not valid yet")
	}
	return nil
}

// VerifyForm checks that the holder of secret signed the policy, which is given in base64 as the form has it.
func (c *Claim) VerifyForm(policy, secret string) error {
	if c.Version == V2 && c.matchesV2(secret, policy) {
		return nil
	}
	if c.Version == V4 {
		s := deriveKey(secret, c.scope).borrow()
		if s.text = []byte(policy); s.matches(c.signature) {
			return nil
		}
	}
	return c.mismatch("[the policy]") // which may hold a token or a key
}
