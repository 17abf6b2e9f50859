package api

// RouteExplain asks whether a request would be allowed: Question → Explanation.
const RouteExplain = "POST /api/v1/policy/explain"

// Question is a request that somebody might make.
type Question struct {
	Tenant string `json:"tenant,omitempty"` // the caller's; empty: anonymous
	User   string `json:"user,omitempty"`   // "root", NAME or "federated-user/NAME"
	Action string `json:"action"`           // such as s3:GetObject

	Bucket  string `json:"bucket,omitempty"`
	Key     string `json:"key,omitempty"`
	Version string `json:"version,omitempty"`

	Conditions map[string][]string `json:"conditions,omitempty"` // values by condition key
}

// Explanation is the answer to a Question.
type Explanation struct {
	Allowed   bool   `json:"allowed"`
	Principal string `json:"principal"` // an ARN, or "anonymous"
	Action    string `json:"action"`    // the permission that settled it
	Reason    string `json:"reason"`
	Statement int    `json:"statement,omitempty"` // counted from 1, if a policy settled it
	Sid       string `json:"sid,omitempty"`
}

// Audit counts the audit log's lines since the daemon started.
type Audit struct {
	Written uint64 `json:"written"`
	Lost    uint64 `json:"lost"`
	Failing bool   `json:"failing"` // the latest write failed
}
