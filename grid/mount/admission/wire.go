// Package admission is all that comes before the mount's protocol: how a machine becomes a client, how it finds
// the head, and how the head decides whether to serve it.
//
// A caller dials every node that it knows at once, and sends each the same request. A node replies with the
// grid's nodes, which the caller dials too. It then holds the request until it serves as the head, or a few
// seconds have passed, and sends its verdict. So a caller hears of a new head the moment that it is ready, and
// waits for no node that is silent. A head gives a verdict only under its read lease, which one that has been
// deposed lacks.
//
// The service "admission" spends a token, and needs no certificate. The service "mount" hands the connection
// to the mount's protocol, or tells a client when the nodes change. Each message is four bytes of length,
// big-endian, and JSON.
//
// A client's certificate has only its name and its key. Its tenant is in its record in the pool, which the
// head looks up at every connection.
package admission

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
)

// The services on a node's port.
const (
	applyService link.Service = "admission"
	// MountService is what a node dials for its own mounts.
	MountService link.Service = "mount"
)

const (
	// The versions of these messages that a node takes. Fields can be added without a new one.
	oldestVersion, version = 1, 1

	maxRequestBytes = 4 << 10
	maxReplyBytes   = 64 << 10
	// maxNodes bounds the addresses that a caller dials at once.
	maxNodes = 128

	// hold is how long a node keeps a request while it is not the head, and watchHold one for a change of the nodes.
	hold      = 3 * time.Second
	watchHold = time.Minute
	// patience is how long either side waits for a message that the other can send at once.
	patience = 5 * time.Second
)

// ErrRefused means that the head has refused the caller, and would do so again.
var ErrRefused = errors.New("refused")

type request struct {
	Version int `json:"version"`
	// Watch asks for the nodes once they differ from those with this digest, and for no verdict.
	Watch string `json:"watch,omitempty"`

	// The rest is for the service "admission".
	Secret      []byte `json:"secret,omitempty"`
	Name        string `json:"name,omitempty"`
	Exact       bool   `json:"exact,omitempty"`
	Certificate []byte `json:"certificate_request,omitempty"`
}

type roster struct {
	Nodes []trust.Peer `json:"nodes"`
}

// verdict has one of its fields set.
type verdict struct {
	Grant       *grant `json:"grant,omitempty"`
	Refusal     string `json:"refusal,omitempty"`
	Unavailable string `json:"unavailable,omitempty"` // why this node can't tell, though another may
}

type grant struct {
	Name   string          `json:"name,omitempty"`
	Tenant record.TenantID `json:"tenant,omitempty"`
	// Certificate is absent unless the caller has become a client that it wasn't before.
	Certificate []byte `json:"certificate,omitempty"`
}

func send[Message request | roster | verdict](w io.Writer, message Message) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

// receive reads no byte past the message, since what follows is the mount's protocol.
func receive[Message request | roster | verdict](r io.Reader, limit uint32) (message Message, _ error) {
	var length uint32
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return message, err
	}
	if length > limit {
		return message, fmt.Errorf("its message has %d bytes, and the limit is %d", length, limit)
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); err != nil {
		return message, err
	}
	err := json.Unmarshal(body, &message)
	return message, err
}
