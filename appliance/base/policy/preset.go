package policy

// Preset returns the text of a ready-made group policy. That of "none" is empty.
func Preset(name string) (text string, ok bool) {
	text, ok = presets[name]
	return text, ok
}

var presets = map[string]string{
	"none": "",

	"read-only": `{"Statement": {"Sid": "ReadOnly", "Effect": "Allow", "Resource": "*", "Action": [
		"s3:ListAllMyBuckets", "s3:GetBucketLocation", "s3:ListBucket", "s3:ListBucketVersions",
		"s3:GetObject", "s3:GetObjectVersion", "s3:GetObjectTagging", "s3:GetObjectVersionTagging",
		"s3:GetObjectAttributes", "s3:GetObjectVersionAttributes"]}}`,

	"full-access": `{"Statement": {"Sid": "FullAccess", "Effect": "Allow", "Resource": "*", "Action": "s3:*"}}`,

	// Besides deleting a version, it denies each setting that would have the appliance destroy one, or would
	// let a member hand that power to somebody else.
	"ransomware-mitigation": `{"Statement": [
		{"Sid": "EverydayWork", "Effect": "Allow", "Resource": "*", "Action": "s3:*"},
		{"Sid": "KeepVersions", "Effect": "Deny", "Resource": "*", "Action": [
			"s3:DeleteObjectVersion", "s3:BypassGovernanceRetention", "s3:DeleteBucket",
			"s3:PutBucketVersioning", "s3:PutLifecycleConfiguration", "s3:PutBucketCompliance",
			"s3:PutBucketObjectLockConfiguration", "s3:PutBucketPolicy", "s3:DeleteBucketPolicy",
			"s3:PutBucketAcl"]}]}`,
}
