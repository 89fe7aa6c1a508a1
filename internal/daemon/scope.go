package daemon

import (
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1alpha"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// scope is what a token allows, or what a call needs.
type scope string

const (
	// scopeRead is for the calls that change nothing.
	scopeRead scope = "read"
	scopeWake scope = "wake"
	scopeAll  scope = "all"
	// scopeAny is for what describes the API, which every token may read. No token has it as its own.
	scopeAny scope = "any"
)

func (s scope) allows(needed scope) bool { return s == scopeAll || s == needed || needed == scopeAny }

// methodScopes holds the scope that each method needs. A method without a row needs scopeAll.
var methodScopes = map[string]scope{
	// The empty method stands for an HTTP request that reaches none.
	"": scopeAny,
	grpc_reflection_v1.ServerReflection_ServerReflectionInfo_FullMethodName:      scopeAny,
	grpc_reflection_v1alpha.ServerReflection_ServerReflectionInfo_FullMethodName: scopeAny,

	pb.GatewayService_GetOperation_FullMethodName:     scopeRead,
	pb.GatewayService_WaitOperation_FullMethodName:    scopeRead,
	pb.GatewayService_ListOperations_FullMethodName:   scopeRead,
	pb.GatewayService_PlanJob_FullMethodName:          scopeRead,
	pb.GatewayService_GetJob_FullMethodName:           scopeRead,
	pb.GatewayService_WaitJob_FullMethodName:          scopeRead,
	pb.GatewayService_ListJobs_FullMethodName:         scopeRead,
	pb.GatewayService_ListJobResults_FullMethodName:   scopeRead,
	pb.GatewayService_GetBatch_FullMethodName:         scopeRead,
	pb.GatewayService_ListObservations_FullMethodName: scopeRead,
	pb.GatewayService_GetDevice_FullMethodName:        scopeRead,
	pb.GatewayService_ListDevices_FullMethodName:      scopeRead,
	pb.GatewayService_GetTimeline_FullMethodName:      scopeRead,
	pb.GatewayService_ListObjects_FullMethodName:      scopeRead,
	pb.GatewayService_EncodeValue_FullMethodName:      scopeRead,
	pb.GatewayService_EncodeSms_FullMethodName:        scopeRead,
	pb.GatewayService_DecodeSms_FullMethodName:        scopeRead,
	pb.GatewayService_Subscribe_FullMethodName:        scopeRead,
	pb.GatewayService_ListUsage_FullMethodName:        scopeRead,
	pb.GatewayService_GetLifetimeUsage_FullMethodName: scopeRead,
	pb.GatewayService_GetStatus_FullMethodName:        scopeRead,

	pb.GatewayService_WakeDevice_FullMethodName:  scopeWake,
	pb.GatewayService_ReportHeard_FullMethodName: scopeWake,

	pb.GatewayService_Submit_FullMethodName:             scopeAll,
	pb.GatewayService_SubmitBatch_FullMethodName:        scopeAll,
	pb.GatewayService_CancelOperation_FullMethodName:    scopeAll,
	pb.GatewayService_CreateJob_FullMethodName:          scopeAll,
	pb.GatewayService_CancelJob_FullMethodName:          scopeAll,
	pb.GatewayService_RetryJob_FullMethodName:           scopeAll,
	pb.GatewayService_WakeFleet_FullMethodName:          scopeAll,
	pb.GatewayService_CancelObservation_FullMethodName:  scopeAll,
	pb.GatewayService_Respond_FullMethodName:            scopeAll,
	pb.GatewayService_ReportRegistration_FullMethodName: scopeAll,
	pb.GatewayService_SyncRegistrations_FullMethodName:  scopeAll,
	pb.GatewayService_ReportActivity_FullMethodName:     scopeAll,
	pb.GatewayService_LeaseOperations_FullMethodName:    scopeAll,
	pb.GatewayService_RenewLease_FullMethodName:         scopeAll,
	pb.GatewayService_CompleteLease_FullMethodName:      scopeAll,
	pb.GatewayService_ReleaseLease_FullMethodName:       scopeAll,
	pb.GatewayService_PutDevices_FullMethodName:         scopeAll,
	pb.GatewayService_UpdateDevice_FullMethodName:       scopeAll,
	pb.GatewayService_ImportDevices_FullMethodName:      scopeAll,
	pb.GatewayService_DeleteDevice_FullMethodName:       scopeAll,
	pb.GatewayService_SetLifetimeUsage_FullMethodName:   scopeAll,
	pb.GatewayService_Listen_FullMethodName:             scopeAll,
	pb.GatewayService_Acknowledge_FullMethodName:        scopeAll,
	pb.GatewayService_Drain_FullMethodName:              scopeAll,
}
