package join

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
)

// Each of a token's addresses is tried this often.
const rounds = 2

// Joiner is a machine that wants to become a node.
type Joiner struct {
	Token                        Token
	Key                          trust.Key // from trust.Folder.JoinKey
	Name, Address, Site, Version string
	Link                         link.Options
	Timeout                      time.Duration // of one call; 15 s
}

// Look checks that the grid would admit the node, and spends nothing.
func (j Joiner) Look(ctx context.Context) (*Offer, error) {
	answer, err := j.call(ctx, lookPath)
	if err == nil && answer.Offer == nil {
		err = errors.New("the grid's reply is empty")
	}
	return answer.Offer, err
}

// Join spends the token. It may be repeated with the same key and name until the token expires, so the
// caller should store the identity last, after the master key and the peers.
func (j Joiner) Join(ctx context.Context) (*Admission, error) {
	answer, err := j.call(ctx, joinPath)
	if err != nil {
		return nil, err
	}
	if answer.Admission == nil || answer.Admission.Identity == nil {
		return nil, errors.New("the grid's reply is empty")
	}
	answer.Admission.Identity.Key = j.Key
	if err := answer.Admission.Identity.Check(); err != nil {
		return nil, fmt.Errorf("the grid's reply is unusable: %w", err)
	}
	return answer.Admission, nil
}

// call tries the token's addresses until a node gives its decision.
func (j Joiner) call(ctx context.Context, path string) (reply, error) {
	certificate, err := j.Key.Request()
	if err != nil {
		return reply{}, err
	}
	r := request{j.Token.Secret[:], j.Name, j.Address, j.Site, j.Version, certificate}
	if _, err := r.node(); err != nil {
		return reply{}, err
	}
	failures := make([]error, len(j.Token.Addresses))
	for range rounds {
		for i, address := range j.Token.Addresses {
			answer, err := j.callOne(ctx, address, path, r)
			var refusal *link.RemoteError
			switch {
			case errors.As(err, &refusal):
				return reply{}, fmt.Errorf("the grid refused: %w", err)
			case err != nil:
				failures[i] = err
			case answer.Unavailable != "":
				failures[i] = fmt.Errorf("%s: %q", address, answer.Unavailable)
			default:
				return answer, nil
			}
		}
	}
	return reply{}, fmt.Errorf("none of the token's nodes admitted this one: %w", cmp.Or(errors.Join(failures...), ErrMalformed))
}

func (j Joiner) callOne(ctx context.Context, address, path string, r request) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(j.Timeout, 15*time.Second))
	defer cancel()
	j.Link.Admit = j.Token.Admit
	client := link.NewAnonymousDialer(j.Token.Authority, address, j.Link).Client(service)
	defer client.Close()
	return link.Call[reply](ctx, client, "grid", path, r)
}
