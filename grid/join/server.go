package join

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"
	"unicode"

	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

const service link.Service = "join"

const (
	lookPath = "/v1/look"
	joinPath = "/v1/join"

	// MaxSkew is how far a new node's clock may be from that of the node that admits it.
	MaxSkew = 5 * time.Second

	callsPerSecond = 20
	maxLabelBytes  = 128 // of a site or a version
)

type request struct {
	Secret      []byte `json:"secret"`
	Name        string `json:"name"`
	Address     string `json:"address"`
	Site        string `json:"site"`
	Version     string `json:"version"`
	Certificate []byte `json:"certificate_request"`
}

// reply has one of its fields set. A refusal is a link.RemoteError.
type reply struct {
	Unavailable string     `json:"unavailable,omitempty"` // why this node can't tell, though another may
	Offer       *Offer     `json:"offer,omitempty"`
	Admission   *Admission `json:"admission,omitempty"`
}

// Offer is what a node learns of the grid before it spends its token.
type Offer struct {
	Grid        string `json:"grid"`
	Pool        string `json:"pool"`
	Description []byte `json:"description"` // from Server.Describe
	Rejoin      bool   `json:"rejoin"`      // the grid has a member by this name
}

// Admission is what a node gets for its token.
type Admission struct {
	Identity  *trust.Identity `json:"identity"`
	MasterKey []byte          `json:"master_key"` // from Server.MasterKey
	Peers     []trust.Peer    `json:"peers"`      // with the new node
}

// Server admits nodes. Any member may run one.
type Server struct {
	Identity *trust.Identity
	Registry *registry.Registry
	// Describe returns what a new node must know of the pool to check its drives.
	Describe func(ctx context.Context) ([]byte, error)
	// MasterKey returns the bytes of the master key's file.
	MasterKey func(ctx context.Context) ([]byte, error)
	// Answering reports whether a member is alive. Only the name of one that isn't can be taken.
	Answering func(ctx context.Context, member registry.Node) bool
	Timeout   time.Duration // of one call; 10 s
	Log       *slog.Logger
}

// Register adds the service to a node's port.
func (s Server) Register(port *link.Server) {
	s.Timeout, s.Log = cmp.Or(s.Timeout, 10*time.Second), cmp.Or(s.Log, slog.New(slog.DiscardHandler))
	refusals, limiter := link.NewRefusalLog(s.Log), rate.NewLimiter(callsPerSecond, callsPerSecond)
	mux := http.NewServeMux()
	for path, spend := range map[string]bool{lookPath: false, joinPath: true} {
		mux.Handle("POST "+path, link.Answer(func(ctx context.Context, peer link.Peer, r request) (reply, error) {
			ctx, cancel := context.WithTimeout(ctx, s.Timeout)
			defer cancel()
			if limiter.Wait(ctx) != nil {
				return reply{Unavailable: "too many machines are trying to join"}, nil
			}
			answer, err := s.answer(ctx, peer, r, spend)
			if err != nil {
				refusals.Note("refused to admit a node", fmt.Sprintf("%.40s", r.Name), err)
			}
			if errors.Is(err, kv.ErrUnavailable) {
				return reply{Unavailable: err.Error()}, nil
			}
			return answer, err
		}))
	}
	port.HandleHTTP(service, link.Anyone, mux)
}

func (r request) node() (registry.Node, error) {
	for _, label := range []string{r.Site, r.Version} {
		if len(label) > maxLabelBytes || strings.ContainsFunc(label, unicode.IsControl) {
			return registry.Node{}, fmt.Errorf("a node's site and version must be printable, and at most %d bytes long", maxLabelBytes)
		}
	}
	key, err := trust.RequestKey(r.Certificate)
	err = cmp.Or(trust.CheckName(r.Name), trust.CheckAddress(r.Address), err)
	return registry.Node{Name: r.Name, Address: r.Address, Site: r.Site, Version: r.Version, Key: key}, err
}

func (s Server) answer(ctx context.Context, peer link.Peer, r request, spend bool) (reply, error) {
	node, err := r.node()
	if err = cmp.Or(err, peer.CheckClock(MaxSkew)); err != nil {
		return reply{}, err
	}
	checked, err := s.Registry.CheckToken(ctx, r.Secret, node)
	if err != nil {
		return reply{}, err
	}
	if old := checked.Replaces; old != nil && (old.Name == s.Identity.Name || s.Answering(ctx, *old)) {
		return reply{}, fmt.Errorf("the name %s is taken by a node that is running at %s: choose another grid.node", old.Name, old.Address)
	}
	if spend {
		return s.admit(ctx, r, node, checked)
	}
	description, err := s.Describe(ctx)
	if err != nil {
		return reply{Unavailable: "describing the pool: " + err.Error()}, nil
	}
	return reply{Offer: &Offer{s.Identity.Grid, s.Identity.Pool, description, checked.Replaces != nil || checked.Repeat}}, nil
}

func (s Server) admit(ctx context.Context, r request, node registry.Node, checked registry.Admission) (reply, error) {
	masterKey, err := s.MasterKey(ctx)
	if err != nil {
		return reply{Unavailable: "reading the master key: " + err.Error()}, nil
	}
	id := *s.Identity
	id.Name, id.Key = node.Name, nil
	if id.Certificate, err = s.Identity.Issue(r.Certificate, node.Name, trust.RoleNode); err != nil {
		return reply{}, err
	}
	if err := s.Registry.SpendToken(ctx, r.Secret, node, checked); err != nil {
		return reply{}, err
	}
	s.Log.Info("admitted a node to the grid", "node", node.Name, "address", node.Address, "rejoined", checked.Replaces != nil)
	nodes, err := s.Registry.Nodes(ctx)
	return reply{Admission: &Admission{Identity: &id, MasterKey: masterKey, Peers: registry.Roster(nodes)}}, err
}
