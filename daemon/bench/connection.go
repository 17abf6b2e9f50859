package bench

import (
	"bufio"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"
)

// patience is how long one request may take.
const patience = 5 * time.Minute

// Target is an S3 server.
type Target struct {
	Address              string      // host:port
	TLS                  *tls.Config // nil: plain HTTP
	AccessKey, SecretKey string
	Region               string
}

// call is a request whose path and query need no escaping.
type call struct {
	method, path, query string
	from, length        int64 // a range, unless length is zero
	body                net.Buffers
	reply               io.Writer // takes the body of the answer
}

// connection makes requests itself, because an SDK would cost more than the server does.
type connection struct {
	target *Target
	conn   net.Conn
	reader *bufio.Reader

	scope      string
	signingKey []byte
	text, head []byte
	piece      []byte
}

func (t *Target) dial(ctx context.Context) (*connection, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return nil, err
	}
	c := &connection{target: t, conn: conn, piece: make([]byte, 128<<10)}
	if t.TLS != nil {
		c.conn = tls.Client(conn, t.TLS)
	}
	c.reader = bufio.NewReader(c.conn)
	return c, nil
}

func (c *connection) close() { _ = c.conn.Close() } // every answer has been read

func keyed(key, text []byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(text)
	return h.Sum(nil)
}

func join(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = append(b, text...)
	}
	return b
}

// sign sets the request's head, with a SigV4 signature that leaves out the payload.
func (c *connection) sign(r *call, length int64) {
	const names, payload = "host;x-amz-content-sha256;x-amz-date", "UNSIGNED-PAYLOAD"
	t, stamp := c.target, time.Now().UTC().Format("20060102T150405Z")
	if day := stamp[:8]; c.scope == "" || c.scope[:8] != day {
		c.scope, c.signingKey = day+"/"+t.Region+"/s3/aws4_request", []byte("AWS4"+t.SecretKey)
		for _, step := range []string{day, t.Region, "s3", "aws4_request"} {
			c.signingKey = keyed(c.signingKey, []byte(step))
		}
	}
	c.text = join(c.text[:0], r.method, "\n", r.path, "\n", r.query, "\nhost:", t.Address,
		"\nx-amz-content-sha256:", payload, "\nx-amz-date:", stamp, "\n\n", names, "\n", payload)
	digest := sha256.Sum256(c.text)
	c.text = hex.AppendEncode(join(c.text[:0], "AWS4-HMAC-SHA256\n", stamp, "\n", c.scope, "\n"), digest[:])

	if c.head = join(c.head[:0], r.method, " ", r.path); r.query != "" {
		c.head = join(c.head, "?", r.query)
	}
	c.head = join(c.head, " HTTP/1.1\r\nHost: ", t.Address, "\r\nX-Amz-Content-Sha256: ", payload, "\r\nX-Amz-Date: ", stamp,
		"\r\nAuthorization: AWS4-HMAC-SHA256 Credential=", t.AccessKey, "/", c.scope, ",SignedHeaders=", names, ",Signature=")
	c.head = hex.AppendEncode(c.head, keyed(c.signingKey, c.text))
	if r.length > 0 {
		c.head = fmt.Appendf(c.head, "\r\nRange: bytes=%d-%d", r.from, r.from+r.length-1)
	}
	c.head = join(c.head, "\r\nContent-Length: ", strconv.FormatInt(length, 10), "\r\n\r\n")
}

func (c *connection) do(r call) error {
	var length int64
	for _, piece := range r.body {
		length += int64(len(piece))
	}
	c.sign(&r, length)
	if err := c.conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	// A refusal may come, and close the connection, while the body is still going out.
	_, unsent := new(append(net.Buffers{c.head}, r.body...)).WriteTo(c.conn)
	answer, err := http.ReadResponse(c.reader, &http.Request{Method: r.method})
	if err != nil {
		return errors.Join(unsent, err)
	}
	defer answer.Body.Close()
	if answer.StatusCode >= http.StatusMultipleChoices {
		n, _ := io.ReadFull(answer.Body, c.piece[:300])
		return fmt.Errorf("%s %s: %s %q", r.method, r.path, answer.Status, c.piece[:n])
	}
	if r.reply == nil {
		r.reply = io.Discard
	}
	_, err = io.CopyBuffer(r.reply, answer.Body, c.piece)
	return err
}
