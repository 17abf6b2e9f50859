// Package link is a node's one port: TLS 1.3 under the grid's authority, with several services behind it.
//
// The dialer names a service by ALPN, as "basalt/SERVICE", and verifies the server's certificate in the
// handshake. Its server name is "GRID.basalt.invalid", only so that a server of another grid can log why
// the handshake failed. Then each side sends a hello, the dialer first: two bytes of length, big-endian,
// and at most 1 KiB of JSON with its versions and its time. The server verifies the dialer's certificate
// between the two, so that its hello can say why it refuses. After that the connection is the service's.
package link

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/basaltstore/basalt/grid/trust"
)

const (
	protocolPrefix = "basalt/"
	hostSuffix     = ".basalt.invalid"
	maxHelloBytes  = 1024
)

// ErrRefused means that the other side was reached, and that one side won't talk to the other.
var ErrRefused = errors.New("refused")

var (
	// ErrPeerRemoved is what Options.Admit returns for a node that was removed from the grid.
	ErrPeerRemoved = errors.New("it has been removed from the grid")
	// ErrRemoved is how that node's own dialer then fails.
	ErrRemoved = errors.New("this node has been removed from the grid")
)

// Service names what a connection is for, such as "gate".
type Service string

// Versions are the versions of the grid's protocols that a program speaks.
type Versions struct {
	Oldest int `json:"oldest"`
	Newest int `json:"newest"`
}

// Options are the settings of a server or a dialer. Zero values take the defaults.
type Options struct {
	Handshake time.Duration    // bounds connecting, TLS and the hellos; 5 s
	MaxSkew   time.Duration    // a server refuses a dialer whose clock is further from its own; 1 minute
	Versions  Versions         // this program's
	Now       func() time.Time // this machine's clock
	Log       *slog.Logger     // for a server's refusals

	// CertificateLife is that of the certificates that a node shows. The default is trust.DefaultLife.
	CertificateLife time.Duration
	// Dial makes a dialer's connections. The default is TCP.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// Admit, if set, may refuse a peer whose certificate is valid, such as a node that was removed.
	Admit func(trust.Holder) error

	corks *sync.Pool // of the buffers of corked connections
}

func (o Options) withDefaults() Options {
	o.corks = new(sync.Pool)
	o.Handshake = cmp.Or(o.Handshake, 5*time.Second)
	o.MaxSkew = cmp.Or(o.MaxSkew, time.Minute)
	o.Versions = cmp.Or(o.Versions, Versions{1, 1})
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Dial == nil {
		o.Dial = func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		}
	}
	if o.Admit == nil {
		o.Admit = func(trust.Holder) error { return nil }
	}
	return o
}

// Peer is the other end of a connection. Its Holder is verified, and empty if it showed no certificate.
type Peer struct {
	trust.Holder
	// Skew is the least by which its clock was ahead of ours when it connected; negative if behind.
	Skew time.Duration
}

// Conn is a connection to a service.
type Conn struct {
	net.Conn
	Peer Peer

	raw     net.Conn
	cork    *corkedConn
	release func()
}

// Close ends the connection at once. It sends no closing alert, which could wait for a frozen peer, so a
// protocol must frame its own messages.
func (c *Conn) Close() error {
	if c.release != nil {
		c.release()
	}
	return c.raw.Close()
}

// CloseWrite tells the peer that nothing more will be sent.
func (c *Conn) CloseWrite() error { return c.Conn.(*tls.Conn).CloseWrite() }

type hello struct {
	Versions Versions  `json:"versions"`
	Time     time.Time `json:"time"`
	Refusal  string    `json:"refusal,omitempty"`
	Removed  bool      `json:"removed,omitempty"` // the refusal is an ErrPeerRemoved
}

func (h hello) write(w io.Writer) error {
	h.Refusal = h.Refusal[:min(len(h.Refusal), maxHelloBytes/3)]
	body, err := json.Marshal(h)
	if err != nil {
		return err
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body...))
	return err
}

func readHello(r io.Reader) (h hello, _ error) {
	var length uint16
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return h, err
	}
	if length > maxHelloBytes {
		return h, fmt.Errorf("its hello has %d bytes, and the limit is %d", length, maxHelloBytes)
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); err != nil {
		return h, err
	}
	err := json.Unmarshal(body, &h)
	return h, err
}

// skew returns the least offset of the sender's clock, given that it made the hello between two readings
// of ours. A slow network or a pause can thus hide an offset, but never feign one.
func (h hello) skew(before, after time.Time) time.Duration {
	return max(0, h.Time.Sub(after)) + min(0, h.Time.Sub(before))
}

// CheckClock returns an error that names the cause if the peer's clock is further from ours than a limit.
func (p Peer) CheckClock(limit time.Duration) error {
	if p.Skew.Abs() <= limit {
		return nil
	}
	return fmt.Errorf("the two machines' clocks differ by %v, and the limit is %v: set them, with NTP",
		p.Skew.Abs().Round(100*time.Millisecond), limit)
}

func checkVersions(dialer, server Versions) error {
	if max(dialer.Oldest, server.Oldest) <= min(dialer.Newest, server.Newest) {
		return nil
	}
	return fmt.Errorf("incompatible versions: the caller speaks versions %d to %d of the grid's protocol, and the node %d to %d",
		dialer.Oldest, dialer.Newest, server.Oldest, server.Newest)
}

// printable keeps a peer's words from acting on a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, strings.TrimSpace(text))
}
