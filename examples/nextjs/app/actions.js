"use server";

import { sql } from "broker-client";
import { revalidatePath } from "next/cache";

const AMOUNT = 10;

/** A server action. Anyone who can load the page can call it, so a real one checks the user first. */
export async function deposit(form) {
  await sql.transaction(async (tx) => {
    const [account] = await tx`
      update accounts set balance = balance + ${AMOUNT} where id = ${form.get("id")} returning id`;
    if (!account) throw new Error("No such account");
    await tx`insert into entries ${tx.insert({ account_id: account.id, amount: AMOUNT, note: "deposit" })}`;
  });
  revalidatePath("/");
}
