package search

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
)

const maxAnswer = 8 << 20

type index struct {
	*endpoint.Client
	bulk   string
	amazon bool // requests are signed with SigV4, not with a password
}

// NewSender returns a sender that uses the bulk API of the index that urn names.
// The type at the URN's end is ignored: current servers have none.
func NewSender(server endpoint.Server, urn endpoint.URN) (outbox.Sender, error) {
	path := strings.Split(urn.Resource(), "/")
	if len(path) < 3 || path[len(path)-2] == "" {
		return nil, errors.New("the URN must end in domain/index/type")
	}
	client, err := endpoint.NewClient(server)
	if err != nil {
		return nil, err
	}
	bulk, err := url.JoinPath(server.URL, url.PathEscape(path[len(path)-2]), "_bulk")
	return &index{client, bulk, strings.HasPrefix(string(urn), "arn:aws") && server.AccessKey != ""}, err
}

// Target returns the id of the document that a message writes or deletes.
func (*index) Target(m outbox.Message) string {
	action, _, _ := bytes.Cut(m.Body, []byte("\n"))
	_, id, _ := bytes.Cut(action, []byte(`"_id":`))
	return string(id)
}

// outcome is what a server says about one action of a bulk request.
type outcome struct {
	Status int
	Error  *cause
}

type cause struct {
	Type, Reason string
	CausedBy     *cause `json:"caused_by"`
}

func (o outcome) failure() error {
	if o.Error == nil && o.Status/100 == 2 {
		return nil
	}
	why, remedy := "", ""
	if root := o.Error; root != nil {
		// The outer reason is often just "failed to parse".
		for why = root.Type + ": "; root.CausedBy != nil; {
			root = root.CausedBy
		}
		if why += root.Reason; strings.Contains(why, "Limit of total fields") {
			remedy = "; raise its index.mapping.total_fields.limit, or map metadata and tags as flat fields"
		}
	}
	return outbox.WithStatus(fmt.Errorf("the index answered %d %.300q%s", o.Status, why, remedy), o.Status)
}

func (x *index) Send(ctx context.Context, messages []outbox.Message, failures []error) {
	var body []byte
	for _, m := range messages {
		body = append(body, m.Body...)
	}
	items, err := x.post(ctx, body)
	if outbox.MayConcernMessage(err) && len(messages) > 1 { // too large, or spoilt by one document
		half := len(messages) / 2
		x.Send(ctx, messages[:half], failures[:half])
		x.Send(ctx, messages[half:], failures[half:])
		return
	}
	if err == nil && len(items) != len(messages) {
		err = fmt.Errorf("the index answered for %d of %d documents", len(items), len(messages))
	}
	for i := range failures {
		switch {
		case err != nil:
			failures[i] = err
		case items[i].Delete == nil:
			failures[i] = items[i].Index.failure()
		case items[i].Delete.Status != http.StatusNotFound: // what is absent needs no deleting
			failures[i] = items[i].Delete.failure()
		}
	}
}

type item struct {
	Index  outcome
	Delete *outcome
}

func (x *index) post(ctx context.Context, body []byte) ([]item, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*endpoint.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, x.bulk, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/x-ndjson")
	if !x.amazon {
		x.SetPassword(request)
	} else if err := v4.NewSigner().SignHTTP(ctx, aws.Credentials{AccessKeyID: x.AccessKey, SecretAccessKey: x.SecretKey},
		request, fmt.Sprintf("%x", sha256.Sum256(body)), "es", x.Region, time.Now()); err != nil {
		return nil, err
	}
	response, err := x.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, outbox.WithStatus(endpoint.Failure(response), response.StatusCode)
	}
	var answer struct{ Items []item }
	if err := json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(&answer); err != nil {
		return nil, fmt.Errorf("the answer is not that of a bulk request: %w", err)
	}
	return answer.Items, nil
}
