package postform

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// requirement is a policy's condition on one field.
type requirement struct {
	field, value string
	prefix       bool
}

// Enforce holds the form, posted to the bucket given, to its policy: the policy must be in date, each of
// its conditions must hold, and each field must have a condition. Read checks the file's size later.
func (f *Form) Enforce(bucket string, now time.Time) error {
	expiration, conditions, err := decodePolicy(f.Fields["policy"])
	if err != nil {
		return err
	}
	var requirements []requirement
	for _, condition := range conditions {
		more, err := f.parseCondition(condition)
		if err != nil {
			return err
		}
		requirements = append(requirements, more...)
	}
	if !now.Before(expiration) {
		return violation("it has expired")
	}
	f.Fields["bucket"] = bucket
	covered := map[string]bool{}
	for _, r := range requirements {
		if !r.holds(f.Fields[r.field]) {
			return violation("the condition on " + strconv.Quote(r.field) + " fails")
		}
		covered[r.field] = true
	}
	for name := range f.Fields {
		if !covered[name] && !isExempt(name) {
			return violation("it has no condition on the field " + strconv.Quote(name))
		}
	}
	return nil
}

func (r requirement) holds(value string) bool {
	if !r.prefix {
		return value == r.value
	}
	if r.field != "content-type" {
		return strings.HasPrefix(value, r.value)
	}
	// A browser goes by the last type of a list, so each must fit.
	for item := range strings.SplitSeq(value, ",") {
		if !strings.HasPrefix(strings.TrimSpace(item), r.value) {
			return false
		}
	}
	return true
}

func isExempt(field string) bool {
	switch field {
	case "policy", "signature", "awsaccesskeyid", "x-amz-signature":
		return true
	}
	// A checksum can only make an upload fail, and the signer of a policy doesn't know the file yet.
	return strings.HasPrefix(field, "x-ignore-") || strings.HasPrefix(field, "x-amz-checksum-")
}

func decodePolicy(encoded string) (expiration time.Time, conditions []json.RawMessage, err error) {
	text, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return expiration, nil, invalidPolicy("it isn't base64")
	}
	// A map, because a struct would take the names in any case.
	var document map[string]json.RawMessage
	if json.Unmarshal(unescapeDollars(bytes.TrimPrefix(text, []byte("\uFEFF"))), &document) != nil {
		return expiration, nil, invalidPolicy("it isn't a JSON object in UTF-8")
	}
	if json.Unmarshal(document["expiration"], &expiration) != nil {
		return expiration, nil, invalidPolicy(`it needs an "expiration" such as "2030-01-31T12:00:00Z"`)
	}
	if json.Unmarshal(document["conditions"], &conditions) != nil || len(conditions) == 0 {
		return expiration, nil, invalidPolicy(`it needs a list of "conditions"`)
	}
	return expiration, conditions, nil
}

// unescapeDollars removes the escape \$, which policies have and JSON lacks.
func unescapeDollars(text []byte) []byte {
	return []byte(strings.NewReplacer(`\\`, `\\`, `\$`, `$`).Replace(string(text)))
}

// parseCondition returns what a condition requires of fields, and notes what it requires of the file.
func (f *Form) parseCondition(condition json.RawMessage) ([]requirement, error) {
	var pairs map[string]scalar
	if json.Unmarshal(condition, &pairs) == nil && len(pairs) > 0 {
		var requirements []requirement
		for field, value := range pairs {
			requirements = append(requirements, requirement{field: strings.ToLower(field), value: string(value)})
		}
		return requirements, nil
	}
	var words []scalar
	if json.Unmarshal(condition, &words) != nil || len(words) != 3 {
		return nil, invalidPolicy("a condition is an object with a field, or a list of three")
	}
	field, isField := strings.CutPrefix(strings.ToLower(string(words[1])), "$")
	switch operator := strings.ToLower(string(words[0])); {
	case isField && (operator == "eq" || operator == "starts-with"):
		return []requirement{{field, string(words[2]), operator != "eq"}}, nil
	case operator == "content-length-range":
		low, lowErr := strconv.ParseInt(string(words[1]), 10, 64)
		high, highErr := strconv.ParseInt(string(words[2]), 10, 64)
		if lowErr != nil || highErr != nil || low < 0 || high < low {
			return nil, invalidPolicy("content-length-range takes two sizes, the smaller first")
		}
		f.minSize, f.maxSize = max(f.minSize, low), min(f.maxSize, high)
		return nil, nil
	default:
		return nil, invalidPolicy("a condition is eq or starts-with on a $field, or content-length-range")
	}
}

// scalar is a JSON string or number, as text.
type scalar string

func (s *scalar) UnmarshalJSON(data []byte) error {
	var text string
	if json.Unmarshal(data, &text) == nil {
		*s = scalar(text)
		return nil
	}
	var number json.Number
	err := json.Unmarshal(data, &number)
	*s = scalar(number)
	return err
}

func invalidPolicy(reason string) error {
	return s3err.InvalidPolicyDocument.New("The form's policy is invalid: " + reason + ".")
}

func violation(reason string) error {
	return s3err.AccessDenied.New("The form breaks its policy: " + reason + ".")
}
