package s3api

import (
	"crypto/md5"
	"encoding/base64"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	checksumPrefix     = "X-Amz-Checksum-"
	headerAlgorithm    = "X-Amz-Checksum-Algorithm"
	headerChecksumType = "X-Amz-Checksum-Type"
	headerChecksumMode = "X-Amz-Checksum-Mode"
	headerTrailer      = "X-Amz-Trailer"
)

// declaredBody opens the payload and returns it with what the client says of its bytes.
func (r *request) declaredBody() (body objects.Body, err error) {
	if err := r.openPayload(); err != nil {
		return body, err
	}
	body.Reader, body.Size = &r.body, r.body.size
	if body.MD5, err = r.declaredMD5(); err != nil {
		return body, err
	}
	if r.op.name == completeMultipartUpload {
		return body, nil // its checksum is the object's, not the body's
	}
	return body, r.declareChecksum(&body)
}

func (r *request) declaredMD5() ([]byte, error) {
	if _, given := r.headers["Content-Md5"]; !given {
		return nil, nil
	}
	sum, err := base64.StdEncoding.DecodeString(r.header("Content-Md5"))
	if err != nil || len(sum) != md5.Size {
		return nil, s3err.InvalidDigest.New("Content-MD5 must be 16 bytes in base64.")
	}
	return sum, nil
}

func (r *request) declareChecksum(body *objects.Body) error {
	inHeader, text, err := r.checksumHeader()
	if err != nil {
		return err
	}
	inTrailer, err := r.checksumTrailer()
	if err != nil {
		return err
	}
	named, err := r.algorithm("X-Amz-Sdk-Checksum-Algorithm")
	if err != nil {
		return err
	}
	switch sent := max(inHeader, inTrailer); {
	case inHeader != checksum.None && inTrailer != checksum.None, named != checksum.None && sent != checksum.None && named != sent:
		return errManyChecksums()
	case inTrailer != checksum.None:
		body.Algorithm = inTrailer
		body.Expected = func() ([]byte, error) { return decodeChecksum(inTrailer, r.body.trailer()) }
	case inHeader != checksum.None:
		var value []byte
		value, err = decodeChecksum(inHeader, text)
		body.Algorithm, body.Expected = inHeader, func() ([]byte, error) { return value, nil }
	default:
		body.Algorithm = named
	}
	return err
}

func errManyChecksums() error {
	return s3err.InvalidRequest.New("A request carries one checksum, in one algorithm.")
}

// checksumHeader returns the one x-amz-checksum-ALGORITHM header, if there is one.
func (r *request) checksumHeader() (found checksum.Algorithm, text string, err error) {
	for name, values := range r.headers {
		suffix, ok := strings.CutPrefix(name, checksumPrefix)
		if !ok || name == headerAlgorithm || name == headerChecksumType || name == headerChecksumMode {
			continue
		}
		if found != checksum.None {
			return found, "", errManyChecksums()
		}
		if found, err = parseAlgorithm(suffix); err != nil {
			return found, "", err
		}
		text = values[0]
	}
	return found, text, nil
}

func (r *request) checksumTrailer() (checksum.Algorithm, error) {
	name := r.header(headerTrailer)
	if name == "" {
		return checksum.None, nil
	}
	suffix, ok := strings.CutPrefix(strings.ToLower(name), strings.ToLower(checksumPrefix))
	if !ok || r.body.chunks == nil {
		return checksum.None, s3err.InvalidRequest.New("x-amz-trailer must name a checksum that ends an aws-chunked body.")
	}
	return parseAlgorithm(suffix)
}

// algorithm reads a header that names an algorithm.
func (r *request) algorithm(header string) (checksum.Algorithm, error) {
	if name := r.header(header); name != "" {
		return parseAlgorithm(name)
	}
	return checksum.None, nil
}

func parseAlgorithm(name string) (checksum.Algorithm, error) {
	a, known := checksum.Parse(name)
	if !known {
		return a, s3err.InvalidRequest.Newf("The checksum algorithm %q is unknown.", name)
	}
	return a, nil
}

func (r *request) checksumType() (checksum.Type, error) {
	for _, kind := range [...]checksum.Type{checksum.Unspecified, checksum.FullObject, checksum.Composite} {
		if strings.EqualFold(r.header(headerChecksumType), kind.String()) {
			return kind, nil
		}
	}
	return 0, s3err.InvalidRequest.New("x-amz-checksum-type must be FULL_OBJECT or COMPOSITE.")
}

func decodeChecksum(a checksum.Algorithm, text string) ([]byte, error) {
	value, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(value) != a.Size() {
		return nil, s3err.BadDigest.Newf("A %s checksum must be %d bytes in base64.", a, a.Size())
	}
	return value, nil
}

// setChecksumValue answers with a checksum, if there is one.
func (r *request) setChecksumValue(sum checksum.Sum) {
	if sum.Algorithm != checksum.None {
		r.set(strings.ToLower(checksumPrefix+sum.Algorithm.String()), sum.String())
	}
}

// setChecksum answers with an object's checksum and its type.
func (r *request) setChecksum(sum checksum.Sum) {
	r.setChecksumValue(sum)
	r.setOptional(headerChecksumType, sum.Type.String())
}

// writeChecksumValue writes an element such as ChecksumCRC32, if there is a checksum.
func (r *request) writeChecksumValue(sum checksum.Sum) {
	if sum.Algorithm != checksum.None {
		r.xml.Text("Checksum"+sum.Algorithm.String(), sum.String())
	}
}

func (r *request) writeChecksum(sum checksum.Sum) {
	r.writeChecksumValue(sum)
	r.xml.Optional("ChecksumType", sum.Type.String())
}

// writeChecksumKind says which checksum a listed object or upload has, without its value.
func (r *request) writeChecksumKind(sum *checksum.Sum) {
	if sum.Algorithm != checksum.None {
		r.xml.Text("ChecksumAlgorithm", sum.Algorithm.String())
		r.xml.Optional("ChecksumType", sum.Type.String())
	}
}
