package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) policyExplainCommand() *cobra.Command {
	var question api.Question
	var conditions []string
	command := withJSON(&cobra.Command{
		Use:   "explain ACTION [BUCKET[/KEY]]",
		Short: "Say which statement allows or denies a request",
		Long: "Asks the running daemon what it would decide now, and changes nothing. The caller is anonymous\n" +
			"unless --tenant is given. Quotas, locks and retention are not part of the answer.",
		Example: "  basalt policy explain --tenant main --user report s3:GetObject photos/a.jpg\n" +
			"  basalt policy explain --condition aws:SourceIp=10.0.0.7 s3:ListBucket photos",
		Args: cobra.RangeArgs(1, 2),
		RunE: func(command *cobra.Command, args []string) error {
			if question.User != "" && question.Tenant == "" {
				return usagef("--user needs --tenant")
			}
			if question.Action = args[0]; len(args) == 2 {
				question.Bucket, question.Key, _ = strings.Cut(args[1], "/")
			}
			question.Conditions = map[string][]string{}
			for _, condition := range conditions {
				key, value, ok := strings.Cut(condition, "=")
				if !ok {
					return usagef("--condition needs KEY=VALUE, not %q", condition)
				}
				question.Conditions[key] = append(question.Conditions[key], value)
			}
			answer, err := call[api.Explanation](a, command, api.RouteExplain, question)
			if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusBadRequest {
				return usageError{err}
			} else if err != nil {
				return err
			}
			return report(command, answer, printExplanation)
		},
	})
	flags := command.Flags()
	flags.StringVar(&question.Tenant, "tenant", "", "the `NAME` of the caller's tenant")
	flags.StringVar(&question.User, "user", "", "the caller: a user's `NAME`, or federated-user/NAME (default: the root)")
	flags.StringVar(&question.Version, "version-id", "", "the `ID` of the version that the request names")
	flags.StringArrayVar(&conditions, "condition", nil, "a `KEY=VALUE` of the request; may be repeated")
	return command
}

func printExplanation(out io.Writer, e api.Explanation) {
	verdict := "Denied"
	if e.Allowed {
		verdict = "Allowed"
	}
	row(out, fmt.Sprintf("%s: %s by %s.", verdict, e.Action, e.Principal))
	row(out, "Reason: "+e.Reason+".")
}
