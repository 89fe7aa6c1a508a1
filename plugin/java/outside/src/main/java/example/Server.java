package example;

import io.github.lwm2msms.client.Gateway;
import io.github.lwm2msms.leshan.SmsQueue;
import java.util.concurrent.CompletableFuture;
import org.eclipse.leshan.core.request.ReadRequest;
import org.eclipse.leshan.core.response.ReadResponse;
import org.eclipse.leshan.server.LeshanServer;
import org.eclipse.leshan.server.LeshanServerBuilder;
import org.eclipse.leshan.server.registration.Registration;
import org.eclipse.leshan.transport.californium.server.endpoint.CaliforniumServerEndpointsProvider;

/** A Leshan server with the guide's lines. It reads the simulator's tracker, which sleeps. */
public final class Server {
  private Server() {}

  /** Prints the value, and ends. It needs lwm2m-sms on PATH. */
  public static void main(String[] arguments) throws Exception {
    var udp = new CaliforniumServerEndpointsProvider.Builder().addEndpoint("coap://127.0.0.1:0");
    LeshanServer server =
        new LeshanServerBuilder()
            .setEndpointsProviders(udp.build())
            .setClientAwakeTimeProvider(registration -> 1000)
            .build();
    server.start();
    String bearer = "sim://?udp=127.0.0.1:" + server.getEndpoints().get(0).getURI().getPort();

    Gateway gateway = Gateway.launch("--bearer", bearer, "--store", "sms.db");
    SmsQueue queue = SmsQueue.attach(server, gateway);
    while (!sleeps(server, "tracker-1")) {
      Thread.sleep(100);
    }
    CompletableFuture<ReadResponse> maker = queue.send("tracker-1", new ReadRequest(3, 0, 0));
    System.out.println(maker.get().getContent());

    gateway.close();
    server.destroy();
  }

  private static boolean sleeps(LeshanServer server, String endpoint) {
    Registration device = server.getRegistrationService().getByEndpoint(endpoint);
    return device != null && !server.getPresenceService().isClientAwake(device);
  }
}
